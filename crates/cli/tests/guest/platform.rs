//! Tests of far memory as system memory, and of the guest's NVDIMM tools.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use crate::common::assert_contains;
use crate::support::{
    Measurements, RunProcess, assert_within_percent, build_script_command, compile_programs,
    create_sandbox_with_guest_tests, run_script, wait_until,
};

#[test]
fn pointer_chase_in_heap_memory_has_the_latency_of_its_numa_node() {
    let sandbox = compile_programs("probe", &["chase"]);
    let module_options = "--image m --stats s.json --profile simple --set media.read_latency=400ns \
        --set far.size=768MiB --set cpu.cache_size=1MiB --set cpu.l2_size=256KiB";
    let script = "echo ram $(numactl -m 0 ./chase 16); echo node $(numactl -m 1 ./chase 16)";
    let numa = run_script(&sandbox, &format!("{module_options} --pmem numa"), script);
    let numa = Measurements::new(&sandbox, numa.stdout);
    assert_within_percent(5.0, numa.get_mean("ram"), 100.0, "node 0");
    assert_within_percent(5.0, numa.get_mean("node"), 400.0, "node 1");

    let main = run_script(
        &sandbox,
        &format!("{module_options} --pmem main"),
        "./chase 16",
    );
    let main = Measurements::new(&sandbox, main.stdout);
    assert_within_percent(5.0, main.get_mean("chase"), 400.0, "main memory");
    assert_eq!(main.get_statistic("/cpu/ram_reads"), 0.0);
    for measured in [&numa, &main] {
        assert!(measured.get_statistic("/media/bytes_written") >= f64::from(15 << 20));
    }

    let info = sandbox.run_ok("image info m --json").parse_json();
    assert_eq!(info["regions"]["far"]["used"], 0);
    assert_eq!(
        info["wear"]["max_writes"],
        main.statistics["wear"]["max_writes"]
    );
}

#[test]
fn worn_line_affects_health_raises_sigbus_is_found_by_a_scrub_and_is_cleared_by_a_write() {
    let sandbox = compile_programs("probe", &["poison"]);
    let script = "fill() { head -c 1M /dev/zero | tr '\\0' $1 | dd of=/mnt/pmem/f bs=4k conv=notrunc,fsync; }
        health() { ndctl list -DH | grep -E 'life_used|spares' | tr -dc '0-9\\n' | xargs; }
        find() { ./poison find /mnt/pmem/f 0x100000; }
        bad() { grep -c . /sys/block/pmem0/badblocks || true; }
        fill x; health; until [ -e aged ]; do sleep 0.05; done; health
        at=$(find); test $at != none; echo $(bad) bad
        ndctl start-scrub >&2; ndctl wait-scrub >&2; test $(bad) -gt 0
        dd if=/mnt/pmem/f of=/dev/null skip=$((at / 512)) count=1 2>&1 | grep -o Input/output.error
        head -c 1M /dev/zero | tr '\\0' y | dd of=/mnt/pmem/f bs=4k conv=notrunc,fsync iflag=fullblock
        tr -d y </mnt/pmem/f | wc -c; find; health";
    let options = "--image m --timing off --set far.size=16MiB --set ecc.spares=64KiB";
    let mut run = RunProcess::start(build_script_command(&sandbox, options, script));
    run.expect_line("100 0");
    sandbox.run_ok("ctl age --writes 8e7 --image m");
    sandbox.write("aged", "");
    for line in ["100 80", "0 bad", "Input/output error", "0", "none"] {
        run.expect_line(line);
    }
    let output = run.wait_for_exit();
    let spares: u8 = output.stdout.split(' ').next().unwrap().parse().unwrap();
    assert!(
        output.code == Some(0) && (50..100).contains(&spares),
        "{output:#?}"
    );
}

#[test]
fn eadr_a_failed_save_namespaces_and_a_published_port_through_four_boots() {
    let sandbox = create_sandbox_with_guest_tests();
    let module_options = "--image m --timing off --set far.size=512MiB --set backup.energy=0J";
    let shutdown = "ndctl list -DH | grep shutdown | tr -dc 'a-z0-9_:'; echo";
    let output = run_script(
        &sandbox,
        &format!("{module_options} --set cpu.eadr=true --power-cut"),
        &format!(
            "cat /sys/bus/nd/devices/region0/persistence_domain; {shutdown}
             pmdk/bank /mnt/pmem/pool 1; pmdk/two-lines /mnt/pmem/lines old; sync
             pmdk/two-lines /mnt/pmem/lines new"
        ),
    );
    assert_contains(
        &output.stdout,
        &["cpu_cache", "state:cleanshutdown_count:0"],
    );
    // The pool is open at the cut, and near memory holds a write to the disk that it cannot save.
    let output = run_script(
        &sandbox,
        &format!("{module_options} --set cpu.eadr=false --power-cut"),
        "pmdk/two-lines /mnt/pmem/lines newer; dd if=/dev/urandom of=/dev/vda count=8 oflag=direct
         mkfifo /tmp/out; stdbuf -oL pmdk/bank /mnt/pmem/pool 999999999 >/tmp/out & read _ </tmp/out",
    );
    assert_contains(&output.stdout, &["flushed=new stored=new"]);
    let output = run_script(
        &sandbox,
        module_options,
        &format!(
            "pmdk/two-lines /mnt/pmem/lines; {shutdown}; ! pmdk/bank /mnt/pmem/pool 0 2>&1
             umount /mnt/pmem; ndctl destroy-namespace -f all
             ndctl create-namespace -m raw -s 16M; ndctl create-namespace -m devdax -s 384M
             echo kept | dd of=/dev/pmem0 conv=sync oflag=direct; test -c /dev/dax0.1"
        ),
    );
    assert_contains(
        &output.stdout,
        &[
            "flushed=newer stored=new\n",
            "state:dirtyshutdown_count:1",
            "ADR failure",
        ],
    );
    for mode in ["numa", "main"] {
        let rejected = sandbox.run(["run", "--image", "m", "--pmem", mode, "--", "true"]);
        assert!(
            rejected.code == Some(125) && rejected.stderr.contains("destroy"),
            "{rejected:#?}"
        );
    }

    let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    let script = "head -n 1 /dev/pmem0; daxctl reconfigure-device --mode=system-ram dax0.1 >&2
        numactl -m 1 echo on node 1; busybox nc -l -p 80 -e head -n 1";
    let options = format!("--image m --timing off --publish {port}:80");
    let mut run = RunProcess::start(build_script_command(&sandbox, &options, script));
    run.expect_line("kept");
    run.expect_line("on node 1");
    let listening = format!("0100007F:{port:04X} 00000000:0000 0A");
    assert!(
        std::fs::read_to_string("/proc/net/tcp")
            .unwrap()
            .contains(&listening)
    );
    wait_until("the guest's server answers", || {
        let mut client = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
        let mut echo = String::new();
        let _ = client
            .write_all(b"hello\n")
            .and_then(|()| client.read_to_string(&mut echo));
        echo == "hello\n"
    });
    assert_eq!(run.wait_for_exit().code, Some(0));
}
