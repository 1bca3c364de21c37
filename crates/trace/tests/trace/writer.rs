//! What is written reads back unchanged.

use pcmdimm_controller::Request;
use pcmdimm_trace::{IssueTime, TraceFile, TraceReader, TraceWriter};
use pcmdimm_units::Time;

use crate::support::{open_reader, read_all};

#[test]
fn every_request_kind_round_trips_plain_and_compressed() {
    let data: Vec<u8> = (0..=255)
        .cycle()
        .take(Request::MAX_LEN as usize / 16)
        .collect();
    let requests = [
        Request::without_data(pcmdimm_controller::Kind::Read, 0x40, 4096),
        Request::write(7, &data[..3]),
        Request::persistent_write(1 << 40, &data),
        Request::flush(),
        Request::flush_range(0x80, 64),
        Request::fence(),
        Request::discard(0, 1 << 30),
    ];
    let time = |index: usize| Time::from_ticks(index as u64 * 1_000_000_000_000_000_001);
    let directory = tempfile::tempdir().unwrap();
    for name in ["t.trace", "t.gz", "t.zst"] {
        let path = directory.path().join(name);
        let mut writer = TraceWriter::create(&path, true).unwrap();
        for (index, request) in requests.iter().enumerate() {
            writer.write_request(time(index), request);
        }
        writer.finish().unwrap();
        let head = &std::fs::read(&path).unwrap()[..200];
        assert!(
            TraceFile::decompress_prefix(head).starts_with(TraceWriter::SIGNATURE.as_bytes()),
            "{name}"
        );
        let lines = read_all(&mut TraceReader::open(&path).unwrap()).unwrap();
        assert_eq!(lines.len(), requests.len());
        for (index, (record, data)) in lines.iter().enumerate() {
            assert_eq!(record.issue_time, IssueTime::At(time(index)));
            assert!(
                record.to_request(data) == requests[index],
                "{name}: request {index}"
            );
        }
    }
}

#[test]
fn header_declares_data_before_first_write() {
    for with_data in [true, false] {
        let mut writer = TraceWriter::new(Vec::new(), with_data);
        for _ in 0..1000 {
            writer.write_request(Time::ZERO, &Request::read(0, 64));
        }
        writer.write_request(Time::ZERO, &Request::write(0, b"late"));
        let mut reader = open_reader(writer.into_inner().unwrap()).unwrap();
        assert_eq!(reader.carries_data(), with_data);
        assert_eq!(read_all(&mut reader).unwrap()[1000].1 == b"late", with_data);
    }
}

#[test]
fn full_disk_is_reported_at_the_end() {
    let mut writer = TraceWriter::create("/dev/full", false).unwrap();
    writer.write_request(Time::ZERO, &Request::fence());
    assert_eq!(
        writer.finish().unwrap_err().kind(),
        std::io::ErrorKind::StorageFull
    );
}

#[test]
fn data_header_is_recognized_after_byte_order_mark() {
    assert!(
        open_reader("\u{feff}# pcmdimm trace, with data\nR 0\n")
            .unwrap()
            .carries_data()
    );
}
