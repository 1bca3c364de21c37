//! Tests that the trace of `run --record` can be replayed.

use pcmdimm_device::{Device, DeviceOptions, Region, Request};

use crate::common::{CommandOutput, Sandbox};

#[test]
fn a_recorded_run_replays_with_the_same_requests_and_data() {
    let sandbox = Sandbox::new();
    let script =
        "echo memory >/mnt/pmem/f && sync /mnt/pmem/f && echo block >/dev/vda && sync /dev/vda";
    let args = "run --timing=off --record=t.zst --record-data --stats=run.json -- sh -c";
    CommandOutput::capture(sandbox.build_command(args).arg(script), 0);
    let run = sandbox.read_json("run.json");

    let replay = sandbox
        .run_ok("replay t.zst --image=m.img --stats=-")
        .parse_json();
    assert!(run["requests"]["write"]["count"].as_u64() > Some(2));
    for kind in ["read", "write", "flush", "fence"] {
        for field in ["count", "bytes"] {
            assert_eq!(
                replay["requests"][kind][field], run["requests"][kind][field],
                "{kind}"
            );
        }
    }
    let mut device = Device::open(&DeviceOptions::new().image(sandbox.join("m.img"))).unwrap();
    let disk = device.region_range(Region::Block).start;
    assert_eq!(
        device.execute(Request::read(disk, 6)).unwrap().data,
        b"block\n"
    );
}
