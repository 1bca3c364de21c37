//! An ambiguous or implausible trace gets a warning.

use pcmdimm_device::settings::TraceSettings;
use pcmdimm_trace::{Format, Replay, TraceReader};

use crate::spy::replay_on_small_spy;
use crate::support::{collect_warnings, open_named_reader, open_reader};

#[test]
fn implausible_values_warn_unless_format_is_selected() {
    for (text, cause) in [
        (
            "70 0 0x500\n90 1 0x580\n95 2 0x5c0\n",
            "column 2 holds no addresses",
        ),
        ("70 0x500 1\n20 0x580 0\n", "column 3 holds no addresses"),
        (
            "10 R 0x500\n25 W 0x580\n70 R 0x5c0\n",
            "column 1 only increases",
        ),
        (
            "R 0x500 30\nW 0x580 700\nR 0x5c0 8000\n",
            "sizes that look like times",
        ),
        ("R 00000500\nW 00000540\n", "look like hex"),
        ("LD 5000\nST 5040\nLD 5080\n", "look like hex"),
        ("4096 R\n4160 W\n", "look decimal"),
        ("7\n123\n", "look decimal"),
        (
            "0x0 READ 64\n0x40 READ 64\n0x80 READ 64\n0xc0 WRITE 64\n",
            "look like sizes",
        ),
    ] {
        let detected = open_reader(text).unwrap();
        let confirmed = TraceReader::new(text.as_bytes(), Some(detected.format())).unwrap();
        let warning = collect_warnings(detected);
        assert!(
            warning.contains(cause) && warning.contains("--format"),
            "{text:?}: {warning}"
        );
        assert_eq!(collect_warnings(confirmed), "");
    }
}

#[test]
fn plausible_traces_have_no_warning() {
    for text in [
        "R 0 64\nR 0 128\nR 0 4096\n",
        "R 4096\nW 8192\nR 12288\n",
        "0 4096\n1 8192\n2 4160\n0 4224\n",
        "1000 R\n1040 W\n",
        "0x400100: R 0x1000\n0x400104: W 0x1000\n",
        "0x40 READ 0\n0x80 READ 4000000000\n",
        "@1y R 0\n",
    ] {
        assert_eq!(collect_warnings(open_reader(text).unwrap()), "", "{text:?}");
    }
}

#[test]
fn ties_are_broken_by_file_name_then_by_values() {
    let labelled = "2 400200\n0 5000\n1 6040\n0 6080\n";
    let rising = "0: R 0x0\n9: W 0x40\n20: R 0x0\n";
    let uneven = "9: read 0x0\n2: read 0x0\n";
    for (name, text, format, alternative) in [
        ("a.din", labelled, Format::Dinero, None),
        ("a", labelled, Format::Dinero, Some(Format::RamulatorCpu)),
        (
            "a",
            "0 0x40\n1 0x80\n",
            Format::RamulatorCpu,
            Some(Format::Dinero),
        ),
        ("a", "2 130 4\n2 134 4\n0 7ff0 4\n", Format::Dinero, None),
        ("a.din", "9 4096\n1 8192\n", Format::RamulatorCpu, None),
        (
            "a",
            "r 0x40 8\nw 0x48 4\n",
            Format::Pcmdimm,
            Some(Format::DineroExtended),
        ),
        (
            "a.din",
            "r 0x40 8\nw 0x48 4\n",
            Format::DineroExtended,
            None,
        ),
        ("a", rising, Format::Dramsys, None),
        (
            "a.rstl",
            rising,
            Format::DramsysRelative,
            Some(Format::Dramsys),
        ),
        ("a", uneven, Format::DramsysRelative, Some(Format::Dramsys)),
        (
            "a.stl",
            uneven,
            Format::Dramsys,
            Some(Format::DramsysRelative),
        ),
        ("a", "400100: R 0x0\n", Format::Pin, Some(Format::Dramsys)),
        ("a.stl", "400100: R 0x0\n", Format::Dramsys, None),
    ] {
        let reader = open_named_reader(name, text);
        assert_eq!(reader.format(), format, "{name}: {text:?}");
        let warning = collect_warnings(reader);
        match alternative {
            Some(alternative) => assert!(
                warning.contains(&format!("may be {alternative} ")),
                "{warning}"
            ),
            None => assert_eq!(warning, ""),
        }
    }
}

#[test]
fn late_trace_of_another_tool_starts_at_its_first_request() {
    for (text, start_at_first, expected_ns) in [
        ("0x0 READ 8000000000\n0x40 READ 8000000400\n", false, 300),
        ("0x0 READ 400\n0x40 READ 800\n", false, 600),
        ("0x0 READ 400\n0x40 READ 800\n", true, 300),
        ("@2ms R 0\n", false, 2_000_000),
    ] {
        let mut settings = TraceSettings::default();
        settings.start_at_first = start_at_first;
        let (_, outcome) =
            replay_on_small_spy(Replay::new(open_reader(text).unwrap()).settings(&settings));
        assert_eq!(
            (outcome.own_ns, outcome.notes),
            (expected_ns, vec![]),
            "{text:?}"
        );
    }
}

#[test]
fn out_of_order_timestamps_are_counted() {
    let warning = collect_warnings(
        open_reader("0x0 READ 90\n0x0 READ 5\n0x0 READ 7\n0x0 READ 90\n").unwrap(),
    );
    assert!(
        warning.contains("out of order") && warning.contains(": 2;"),
        "{warning}"
    );
}
