//! Tests of `pcmdimm serve` with virtual machines that `pcmdimm run` did not start.

use pcmdimm_device::{Device, DeviceOptions, Region};
use rustix::process::Signal;

use crate::common::{BlkioDisk, Sandbox, ServerProcess};
use crate::support::{ExternalQemu, Measurements, assert_within_percent, compile_programs};

/// A name that needs escaping for both the shell and QEMU.
const SOCKET: &str = "it's a,b é.sock";

fn start_server(sandbox: &Sandbox, options: &str) -> ServerProcess {
    let mut command = sandbox.build_command(format!("serve --guest-ram 512MiB {options}"));
    command.args(["--socket-path", SOCKET]);
    ServerProcess::start(command)
}

/// Returns a boot sector that writes "booted" to the serial port, and halts.
fn build_boot_sector() -> Vec<u8> {
    let mut sector = vec![0xba, 0xf8, 0x03]; // mov dx, 0x3f8
    sector.extend(b"booted\n".iter().flat_map(|&byte| [0xb0, byte, 0xee])); // mov al, byte; out dx, al
    sector.extend([0xf4, 0xeb, 0xfd]); // hlt, for ever
    sector.resize(510, 0);
    [sector, vec![0x55, 0xaa]].concat()
}

#[test]
fn the_bios_boots_from_the_disk_again_after_each_reset() {
    let sandbox = Sandbox::new();
    let server = start_server(&sandbox, "");
    BlkioDisk::connect(&sandbox.join(SOCKET))
        .write(0, &build_boot_sector())
        .unwrap();
    let mut qemu = ExternalQemu::start(&sandbox, &server.read_stdout(), &[]);
    for _ in 0..3 {
        qemu.read_until("booted");
        qemu.send_monitor_command("system_reset");
    }
}

#[test]
fn unshared_guest_ram_is_reported_with_a_remedy() {
    let sandbox = Sandbox::new();
    let mut server = start_server(&sandbox, "");
    let _qemu = ExternalQemu::start(
        &sandbox,
        &server.read_stdout().replace("share=on", "share=off"),
        &[],
    );
    server.wait_for_message("share=on -machine memory-backend=ram");
}

#[test]
fn fio_verifies_on_four_queues_through_pauses_restarts_a_rebind_and_a_reboot() {
    let sandbox = Sandbox::new();
    // The module is slow, so that requests are in flight during each pause and restart.
    let options = "--image module.img --profile simple --set media.read_latency=1ms --set media.write_latency=1ms";
    let mut server = start_server(&sandbox, options);
    let mut guest = ExternalQemu::boot(&sandbox, &server.read_stdout(), &["-smp", "4"]);
    assert_eq!(
        guest.run_shell_command("echo $(ls /sys/block/vda/mq) $(cat /sys/block/vda/serial)"),
        "0 1 2 3 pcmdimm"
    );

    let fio = "fio --name=verify --filename=/dev/vda --direct=1 --ioengine=libaio --iodepth=16 \
        --rw=randwrite --bsrange=4k-16k --size=1M --offset_increment=1M --numjobs=4 --thread \
        --cpus_allowed=0-3 --cpus_allowed_policy=split --verify=crc32c --verify_fatal=1 --eta=never --output=log";
    // Each round writes different data, so that the previous round's data cannot mask a lost write.
    guest.run_shell_command(&format!(
        "(n=1; until [ -e enough ]; do {fio} --randseed=$n --loops=2 || exit; n=$((n + 1)); done) & job=$!"
    ));
    let wait_for_requests = "while kill -0 $job && [ $(awk '{ print $1 + $2 }' /sys/block/vda/inflight) -lt 8 ]; do :; done";
    for signal in [Signal::TERM, Signal::KILL, Signal::KILL] {
        guest.run_shell_command(wait_for_requests);
        guest.send_monitor_command("stop");
        guest.send_monitor_command("cont");
        guest.run_shell_command(wait_for_requests);
        let log = server.stop_with(signal);
        assert!(!log.contains("pcmdimm: warning"), "{log}");
        server = start_server(&sandbox, "--image module.img");
        guest.run_shell_command("dd if=/dev/vda of=/dev/null iflag=direct count=1");
    }
    guest.run_shell_command("touch enough; wait $job || { cat log; false; }");

    let checksum = "dd if=/dev/vda bs=1M count=5 iflag=direct status=none | cksum";
    guest.run_shell_command(
        "blkdiscard -f -o 1M -l 4K /dev/vda && blkdiscard -f -z -o 1028K -l 4K /dev/vda",
    );
    guest.run_shell_command("cmp -n 8K -i 1M:0 /dev/vda /dev/zero");
    guest.run_shell_command("echo 'write through' >/sys/block/vda/cache_type");
    guest.run_shell_command("dd if=/dev/urandom of=/dev/vda bs=4K seek=1024 count=4 oflag=direct");
    let before = guest.run_shell_command(checksum);

    guest.run_shell_command(
        "driver=/sys/bus/virtio/drivers/virtio_blk; name=$(basename $driver/virtio*)",
    );
    guest.run_shell_command(
        "echo $name >$driver/unbind && test ! -e /dev/vda && echo $name >$driver/bind",
    );
    assert_eq!(guest.run_shell_command(checksum), before);

    guest.send_line(
        "dd if=/dev/vda of=/dev/null iflag=direct & sleep 0.2; echo b >/proc/sysrq-trigger",
    );
    guest.read_until("guest is up");
    assert_eq!(guest.run_shell_command(checksum), before);
    drop(guest);
    let log = server.stop_with(Signal::TERM);
    assert!(!log.contains("pcmdimm: warning"), "{log}");
}

#[test]
fn the_printed_arguments_provide_both_interfaces_and_the_model_clock() {
    let sandbox = compile_programs("probe", &["clock"]);
    let options = "--memory-door --image module.img --stats s.json --profile simple \
        --set far.size=64MiB --set media.read_latency=100us";
    let mut server = start_server(&sandbox, options);
    let mut guest = ExternalQemu::boot(
        &sandbox,
        &server.read_stdout(),
        &[
            "-virtfs",
            "local,path=.,mount_tag=probes,security_model=none",
        ],
    );
    guest.run_shell_command("until [ -e /dev/pmem0 ]; do sleep 0.01; done");
    assert_eq!(
        guest.run_shell_command("cat /sys/bus/nd/devices/nmem0/nfit/dirty_shutdown"),
        "0"
    );
    // The guest has a /tmp of its own, which hides the sandbox.
    guest.run_shell_command("mkdir host && mount -t 9p -o trans=virtio,ro probes host");
    let times = guest.run_shell_command("host/clock disk:100 sleep:300000");
    guest.send_monitor_command("stop");
    guest.send_monitor_command("cont");
    guest.run_shell_command("for device in pmem0 vda; do echo kept in $device | dd of=/dev/$device conv=sync oflag=direct; done");
    drop(guest);
    server.stop_with(Signal::TERM);

    let measured = Measurements::new(&sandbox, times);
    assert_within_percent(
        3.0,
        measured.get_mean("disk"),
        105e3,
        "the media's latency and the kernel's path",
    );
    assert_within_percent(0.5, measured.get_mean("sleep"), 300e6, "a sleep");
    assert!(
        measured.get_statistic("/requests/persistent_writes") >= 8.0,
        "the plugin saw the stores"
    );
    let options = DeviceOptions::new().image(sandbox.join("module.img"));
    let mut device = Device::open(&options).unwrap();
    for (region, expected) in [
        (Region::Far, "kept in pmem0"),
        (Region::Block, "kept in vda"),
    ] {
        let mut bytes = vec![0; expected.len()];
        device
            .read_untimed(device.region_range(region).start, &mut bytes)
            .unwrap();
        assert_eq!(bytes, expected.as_bytes());
    }
}
