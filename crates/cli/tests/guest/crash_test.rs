//! Tests of `crash-test` on programs with seeded bugs, their fixed versions, and faulty checkers.

use std::process::{Command, Stdio};

use pcmdimm_crash::{CrashPlan, Recording, StoreHistory};
use rustix::process::{Pid, Signal, kill_process};

use crate::common::{CommandOutput, REPOSITORY_ROOT, Sandbox, assert_contains};
use crate::support::compile_programs;

/// Each program, the reason that the report must give, and the source text of the faulty store.
const BUGS: [(&str, &str, &str); 6] = [
    ("missing-flush", "never flushed", "records[number].value ="),
    ("missing-fence", "not yet fenced", "records[number].value ="),
    ("others-fence", "not yet fenced", "records[number].value ="),
    ("copied-by-libc", "[libc.so.6+0x", "memcpy((void"),
    ("wrong-order", "not yet fenced", "value_of(number);\n#endif"),
    ("unadded-range", "never flushed", "to += AMOUNT"),
];

const STORE_KINDS_SOURCE: &str = include_str!("store-kinds.c");

/// A program that succeeds if it can connect to the Unix socket `socket` in its working directory.
const CONNECT_SOURCE: &str = r#"#include <sys/socket.h>
#include <sys/un.h>
int main(void) {
    struct sockaddr_un to = { AF_UNIX, "socket" };
    return connect(socket(AF_UNIX, SOCK_STREAM, 0), (struct sockaddr *)&to, sizeof to) != 0;
}"#;

/// Builds a `crash-test` command from its three scripts.
fn build_crash_test(sandbox: &Sandbox, [setup, run, check]: [&str; 3], options: &str) -> Command {
    let mut command = sandbox.build_command(["crash-test", "--setup", setup, "--run", run]);
    command
        .args(["--check", check])
        .args(options.split_whitespace());
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Runs `command`, and asserts its exit status and that its standard output has each of `messages`.
#[track_caller]
fn run_and_expect(command: &mut Command, expected_code: i32, messages: &[&str]) -> CommandOutput {
    let output = CommandOutput::capture(command, expected_code);
    // The test harness shows this if an assertion fails.
    eprintln!("{}", output.stderr);
    assert_contains(&output.stdout, messages);
    output
}

/// Builds a `crash-test` command for `program`, which has the subcommands setup, run and check.
fn build_program_test(sandbox: &Sandbox, program: &str, options: &str) -> Command {
    let scripts = ["setup", "run", "check"]
        .map(|subcommand| format!("./{program} {subcommand} /mnt/pmem/data"));
    build_crash_test(sandbox, scripts.each_ref().map(String::as_str), options)
}

/// Returns `(FILE:LINE)` for the first occurrence of `text` in the source of `program`.
fn find_source_location(program: &str, text: &str) -> String {
    let source =
        std::fs::read_to_string(format!("{REPOSITORY_ROOT}/guest-tests/crash/{program}.c"))
            .unwrap();
    format!(
        "({program}.c:{})",
        source[..source.find(text).unwrap()].lines().count()
    )
}

/// Asserts that the reported root causes are exactly the stores at `locations`.
#[track_caller]
fn assert_root_causes(output: &CommandOutput, locations: &[String]) {
    let reported: Vec<_> = output
        .stdout
        .lines()
        .filter(|line| line.starts_with("  Blame:"))
        .collect();
    let is_named = |location: &String| reported.iter().any(|line| line.contains(location));
    assert!(
        reported.len() == locations.len() && locations.iter().all(is_named),
        "{locations:?} {output:#?}"
    );
}

#[test]
fn each_seeded_bug_is_found_and_attributed_to_its_store() {
    let sandbox = compile_programs("crash", &BUGS.map(|(program, ..)| program));
    for (program, reason, store) in BUGS {
        let mut command = build_program_test(&sandbox, program, "--fail-fast");
        let output = run_and_expect(&mut command, 1, &[reason, "(/mnt/pmem/data+0x"]);
        assert_root_causes(&output, &[find_source_location(program, store)]);
        assert!(!output.stderr.contains("warning"), "{output:#?}");
    }
}

#[test]
fn two_stores_before_their_snapshots_are_two_root_causes() {
    let sandbox = compile_programs("crash", &["late-snapshots"]);
    let mut command = build_program_test(&sandbox, "late-snapshots", "--check-on host");
    let output = run_and_expect(
        &mut command,
        1,
        &["arrived too early", "pmemobj_tx_add_range_direct"],
    );
    assert_root_causes(
        &output,
        &["from -= AMOUNT", "to = acc"].map(|text| find_source_location("late-snapshots", text)),
    );
}

#[test]
fn second_power_cut_finds_a_bug_in_the_recovery() {
    let sandbox = compile_programs("crash", &["careless-recovery"]);
    let mut command = build_program_test(&sandbox, "careless-recovery", "");
    let output = run_and_expect(&mut command, 1, &["After a second power cut"]);
    assert_root_causes(
        &output,
        &[find_source_location(
            "careless-recovery",
            "is_valid, 0);\n\t\tset",
        )],
    );
}

#[test]
fn correct_recovery_passes_and_a_failing_or_destructive_one_fails() {
    let sandbox = compile_programs("crash", &["careless-recovery-fixed"]);
    let recorded = run_and_expect(
        &mut build_program_test(&sandbox, "careless-recovery-fixed", "--max-images 0"),
        0,
        &[],
    );
    let command = |options: &[&str]| {
        let mut command =
            sandbox.build_command(["crash-test", "--recording", recorded.stdout.trim()]);
        command
            .args(["--check", "./careless-recovery-fixed check /mnt/pmem/data"])
            .args(options);
        command
    };
    run_and_expect(&mut command(&[]), 0, &["Second cuts: ", "PASSED"]);
    let destroy = "head -c 320 /dev/zero | dd of=/mnt/pmem/data conv=notrunc,fsync";
    let messages = [
        "After a complete recovery",
        "may be at fault",
        "acknowledged",
        "--only",
    ];
    run_and_expect(&mut command(&["--recover", destroy]), 1, &messages);
    let messages = [
        "the recovery exited with status 3\n  | no",
        "--check 'echo no; exit 3'\n",
    ];
    run_and_expect(
        &mut command(&["--recover", "echo no; exit 3"]),
        1,
        &messages,
    );
}

/// Builds store-kinds.c, and returns the file and line of each comment that starts with `label`.
fn build_store_kinds(sandbox: &Sandbox, label: &str) -> Vec<String> {
    sandbox.write("store-kinds.c", STORE_KINDS_SOURCE);
    let script = "cc -O1 -g -mclwb -Wall -Wextra -Werror -o store-kinds store-kinds.c";
    CommandOutput::capture(&mut sandbox.build_shell_command(script), 0);
    let lines = (1..).zip(STORE_KINDS_SOURCE.lines());
    let labeled = lines.filter(|(_, line)| line.contains(&format!("/* {label}")));
    labeled
        .map(|(number, _)| format!("(store-kinds.c:{number})"))
        .collect()
}

#[track_caller]
fn assert_not_durable(output: &CommandOutput, expected_lines: &[String]) {
    let reported = Vec::from_iter(
        output
            .stdout
            .lines()
            .filter(|line| line.starts_with("NOT DURABLE")),
    );
    assert_eq!(reported.len(), expected_lines.len(), "{output:#?}");
    for (reported, expected) in reported.iter().zip(expected_lines) {
        assert!(reported.contains(expected), "{expected} {output:#?}");
    }
}

#[test]
fn audit_reports_exactly_the_unflushed_stores_of_the_workload() {
    let sandbox = compile_programs(
        "crash",
        &[
            "unadded-range-fixed",
            "others-fence-fixed",
            "copied-by-libc-fixed",
            "unadded-range",
            "copied-by-libc",
        ],
    );
    let mut expected_lines = vec![
        find_source_location("unadded-range", "to += AMOUNT"),
        find_source_location("copied-by-libc", "memcpy((void"),
    ];
    expected_lines.extend(build_store_kinds(&sandbox, "not durable"));
    let programs = "unadded-range-fixed others-fence-fixed copied-by-libc-fixed unadded-range \
        copied-by-libc store-kinds";
    let [setup, run] = ["setup", "run"].map(|subcommand| {
        format!("for p in {programs}; do ./$p {subcommand} /mnt/pmem/$p || exit; done")
    });
    let recorded = sandbox.run_ok([
        "crash-test",
        "--setup",
        &setup,
        "--run",
        &run,
        "--cpus=2",
        "--max-images=0",
    ]);
    assert!(!recorded.stderr.contains("warning"), "{recorded:#?}");
    let path = recorded.stdout.trim();
    assert_eq!(sandbox.get_mode(path), 0o600);
    let audit = run_and_expect(
        &mut sandbox.build_command(["crash-test", "--recording", path]),
        1,
        &[],
    );
    assert_not_durable(&audit, &expected_lines);

    // The pmem driver's copy routine also writes the data of `sendfile`, which is not atomic.
    let recording = Recording::from_bytes(&sandbox.read(path)).unwrap();
    let history = StoreHistory::new(&recording);
    let plan = CrashPlan::new(&history, 5000, 0);
    let last_image = history.build_image(&plan.get_state(0));
    let (address, _) = last_image
        .iter_pages()
        .find(|(_, page)| page.starts_with(&[b'n'; 128]))
        .unwrap();
    assert!((0..plan.len()).any(|index| {
        let image = history.build_image(&plan.get_state(index));
        image.get_line(address) != image.get_line(address + 64)
    }));
}

#[test]
fn with_eadr_a_store_needs_no_flush_but_a_non_temporal_store_needs_its_fence() {
    let sandbox = compile_programs("crash", &["missing-flush"]);
    let expected_lines = build_store_kinds(&sandbox, "never fenced");
    let setup = "./missing-flush setup /mnt/pmem/a && ./store-kinds setup /mnt/pmem/b";
    let run = "./missing-flush run /mnt/pmem/a && ./store-kinds stream /mnt/pmem/b";
    let arguments = [
        "crash-test",
        "--setup",
        setup,
        "--run",
        run,
        "--set=cpu.eadr=true",
    ];
    let audit = run_and_expect(
        &mut sandbox.build_command(arguments),
        1,
        &["non-temporal, and never fenced"],
    );
    assert_not_durable(&audit, &expected_lines);
}

#[test]
fn checker_on_the_host_is_as_isolated_as_in_a_guest() {
    let sandbox = Sandbox::new();
    let outside = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let socket = sandbox.join("socket");
    let _listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    sandbox.write("connect.c", CONNECT_SOURCE);
    CommandOutput::capture(
        &mut sandbox.build_shell_command("cc -o connect connect.c && ./connect"),
        0,
    );
    let check = format!(
        "touch here '{}/there'; ! ./connect && ! test -e /proc/{} && test -e /mnt/pmem/file",
        outside.path().display(),
        std::process::id()
    );
    let scripts = [
        "echo old >/mnt/pmem/file",
        "echo new 1<>/mnt/pmem/file",
        &check,
    ];
    run_and_expect(
        &mut build_crash_test(
            &sandbox,
            scripts,
            "--check-on host --recoveries 0 --max-images 1",
        ),
        0,
        &["PASSED"],
    );
    assert!(sandbox.join("here").exists() && !outside.path().join("there").exists());
}

#[test]
fn a_block_of_a_raw_device_can_tear_and_the_checker_has_the_mount_point() {
    let write_block = |letter: char| {
        format!("head -c 4096 /dev/zero | tr '\\0' {letter} | dd of=/dev/pmem0 bs=4096 conv=fsync")
    };
    let check = "test -d /mnt/pmem || exit 8
        case $(head -c 4096 /dev/pmem0 | tr -s on) in o | n) ;; *) exit 7; esac";
    let sandbox = Sandbox::new();
    let scripts = [&write_block('o'), &write_block('n'), check];
    let mut command = build_crash_test(&sandbox, scripts, "--pmem raw --fail-fast");
    let output = run_and_expect(&mut command, 1, &["status 7", "non-temporal"]);
    assert!(output.stderr.contains("checked in a guest"), "{output:#?}");
}

#[test]
fn fixed_programs_have_no_false_positives() {
    let sandbox = compile_programs(
        "crash",
        &[
            "missing-flush-fixed",
            "missing-fence-fixed",
            "wrong-order-fixed",
            "others-fence-fixed",
            "unadded-range-fixed",
        ],
    );
    // The programs that share a format run in one campaign, and each is checked against its own
    // progress.
    let for_each_program = |script: &str| {
        format!(
            "for p in missing-flush missing-fence wrong-order others-fence; do {script} || exit; done"
        )
    };
    let setup = for_each_program("./$p-fixed setup /mnt/pmem/$p");
    let run = for_each_program("echo $p; ./$p-fixed run /mnt/pmem/$p");
    let check = "while read -r line; do case $line in finished*) echo >>/run/$p;; *) p=$line; : >/run/$p; \
        all=\"$all $p\";; esac; done <$PCMDIMM_PROGRESS; for p in $all; do \
        PCMDIMM_PROGRESS=/run/$p ./$p-fixed check /mnt/pmem/$p || exit; done";
    run_and_expect(
        &mut build_crash_test(&sandbox, [&setup, &run, check], "--cpus 2 --recoveries 0"),
        0,
        &["Coverage: all ", "PASSED"],
    );
    let mut transactions = build_program_test(&sandbox, "unadded-range-fixed", "--recoveries 1");
    let output = run_and_expect(&mut transactions, 0, &["PASSED: none of 200 images"]);
    assert!(
        output.stderr.contains("on the host and 1 time in a guest"),
        "{output:#?}"
    );
    assert!(!sandbox.join("pcmdimm-crash").exists());
}

#[test]
fn ext4_keeps_what_was_synced_and_progress_is_only_what_reached_the_output() {
    let sandbox = Sandbox::new();
    sandbox.run_ok("image create module --set far.size=32MiB");
    let before = sandbox.read("module");
    // `later` is written to a descriptor 1 at the very start, but printed only at the end.
    let run = "cd /mnt/pmem; later=$(echo end); for n in 1 2; do echo new$n >draft; sync draft; \
        mv draft file; sync .; echo $n; done; echo $later";
    let check = "case $(cat $PCMDIMM_PROGRESS /mnt/pmem/file | tr -d '\n') in \
        old | new1 | 1new[12] | 12new2 | 12endnew2) cat $PCMDIMM_PROGRESS >>seen;; *) exit 1; esac";
    let scripts = ["echo old >/mnt/pmem/file", run, check];
    run_and_expect(
        &mut build_crash_test(
            &sandbox,
            scripts,
            "--image module --max-images 25 --jobs 1 --recoveries 0",
        ),
        0,
        &["PASSED"],
    );
    let seen = sandbox.read_text("seen");
    assert!(
        seen.contains("1\n1\n") && seen.contains("1\n2\nend\n"),
        "{seen}"
    );
    assert!(sandbox.read("module") == before, "the image has changed");
}

#[test]
fn shards_share_a_recording_and_the_printed_command_reproduces_a_failure() {
    let sandbox = compile_programs("crash", &["wrong-order"]);
    let check = "./wrong-order check /mnt/pmem/data # it's \"quoted\" $(twice)\n";
    let run = "echo >>recordings; ./wrong-order run /mnt/pmem/data";
    let scripts = ["./wrong-order setup /mnt/pmem/data", run, check];
    let command =
        |options: &str| build_crash_test(&sandbox, scripts, &format!("--max-images 12 {options}"));
    let shards = ["1/2", "2/2"].map(|shard| command(&format!("--shard {shard}")).spawn().unwrap());
    for output in shards.map(|shard| CommandOutput::from(shard.wait_with_output().unwrap())) {
        assert!(
            output.stdout.contains("of 6 images in shard"),
            "{output:#?}"
        );
        assert!(!output.stdout.contains("Coverage"), "{output:#?}");
    }
    assert_eq!(sandbox.read("recordings"), b"\n");
    let merged = run_and_expect(&mut command("--merge"), 1, &["of 12 images"]).stdout;

    let reproduction = merged
        .split("keep the image:\n")
        .nth(1)
        .unwrap()
        .split("\n\n")
        .next()
        .unwrap();
    let get_option_value = |option| {
        reproduction
            .split(' ')
            .skip_while(|&word| word != option)
            .nth(1)
            .unwrap()
    };
    let unsharded = sandbox.run([
        "crash-test",
        "--max-images",
        "12",
        "--check",
        check,
        "--recording",
        get_option_value("--recording"),
    ]);
    assert_eq!(unsharded.stdout, merged);

    let mut shell = Command::new("sh");
    let reproduced = run_and_expect(
        shell
            .args(["-c", reproduction])
            .current_dir(sandbox.directory()),
        1,
        &[],
    );
    for row in reproduced
        .stdout
        .lines()
        .skip(1)
        .filter(|line| !line.starts_with("  Newest:"))
    {
        assert!(merged.contains(row), "{reproduced:#?}");
    }
    for suffix in ["", ".progress"] {
        let name = format!("{}{suffix}", get_option_value("--keep"));
        assert_eq!(sandbox.get_mode(&name), 0o600, "{name}");
    }
    let saved_image_run = sandbox.run([
        "run",
        "--timing=off",
        "--image",
        get_option_value("--keep"),
        "--",
        "sh",
        "-c",
        check,
    ]);
    assert!(
        saved_image_run.code == Some(1) && saved_image_run.stderr.contains("its value is not"),
        "{saved_image_run:#?}"
    );
}

#[test]
fn a_checker_that_hangs_or_panics_the_guest_fails_and_the_campaign_goes_on() {
    let sandbox = Sandbox::new();
    // The checker hangs on the last image, and panics the kernel once, on an image without the
    // file.
    let check = "if test -s $PCMDIMM_PROGRESS; then sleep 1000; fi; \
        if ! test -e /mnt/pmem/file && mkdir panicked; then echo c >/proc/sysrq-trigger; fi 2>/dev/null";
    let scripts = ["true", "echo x >/mnt/pmem/file; sync; echo end", check];
    let mut command = build_crash_test(
        &sandbox,
        scripts,
        "--max-images 8 --timeout 10 --check-on guest",
    );
    let messages = [
        "Image 1 FAILED: the checker hung",
        "Kernel panic",
        "FAILED: 2 of 8 images",
    ];
    run_and_expect(&mut command, 1, &messages);
}

#[test]
fn a_workload_that_fails_is_an_error_and_its_output_is_shown() {
    let scripts = ["true", "echo so far; exit 3", "true"];
    let output = run_and_expect(
        &mut build_crash_test(&Sandbox::new(), scripts, "--max-images 0"),
        2,
        &[],
    );
    assert!(
        output
            .stderr
            .starts_with("so far\npcmdimm: error: --run exited with status 3"),
        "{output:#?}"
    );
}

#[test]
fn workload_that_never_writes_far_memory_is_an_error() {
    let scripts = ["true", "echo data >elsewhere", "true"];
    let output = run_and_expect(&mut build_crash_test(&Sandbox::new(), scripts, ""), 2, &[]);
    assert!(output.stderr.contains("under /mnt/pmem"), "{output:#?}");
}

#[test]
fn sigterm_ends_a_campaign_during_a_check_that_hangs_with_the_count_so_far() {
    let sandbox = Sandbox::new();
    let check = "if test -e checked; then : >checking; sleep 1000; fi; : >checked";
    let scripts = ["true", "echo x >/mnt/pmem/file; sync", check];
    let mut child = build_crash_test(&sandbox, scripts, "--check-on guest")
        .spawn()
        .unwrap();
    while !sandbox.join("checking").exists() {
        assert_eq!(child.try_wait().unwrap(), None);
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    let output = CommandOutput::from(child.wait_with_output().unwrap());
    assert_eq!(output.code, Some(130), "{output:#?}");
    assert_eq!(output.stdout, "INTERRUPTED: 1 checked, 0 failed\n");
}
