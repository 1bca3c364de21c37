//! Lines that several cores share.

use super::*;

#[test]
fn store_after_a_flush_by_another_core_makes_the_line_dirty_again() {
    let Fixture {
        mut cores, memory, ..
    } = Fixture::with_cores(2, "");
    for _ in 0..2 {
        cores[0].apply_invalidations();
        cores[0].skip_to(memory.borrow().now);
        run_store(&mut cores[0], 0, in_far(0), 8);
        cores[0].begin_instruction(0, Serialization::Stores);
        cores[1].skip_to(memory.borrow().now);
        cores[1].execute_flush(LineId::from_far_offset(0), FlushKind::Clflush);
    }
    let round = [(TransferKind::Load, 0), (TransferKind::Persist, 0)];
    assert_eq!(memory.borrow().transfers, round.repeat(2));
}

#[test]
fn line_leaves_its_owner_only_after_the_store_has_retired() {
    let mut fixture = Fixture::with_cores(2, "ram_latency = '0ns'");
    let mut body = vec![make_computation(Divide, 0, &[0]); 20];
    body.push(make_store());
    let (writer_block, slots) = fixture.decode_block(0, &body);
    let writer = &mut fixture.cores[0];
    enter_block(writer, writer_block);
    run_store(writer, slots[20].store, in_ram(0), 8);
    writer.commit_store(slots[20].store, LineId::from_ram_offset(0));

    let (reader_block, _) = fixture.decode_block(0, &[make_load(0, 1)]);
    let reader = &mut fixture.cores[1];
    enter_block(reader, reader_block);
    run_load(reader, 0, in_ram(0));
    reader.finish_block();
    assert_near(
        reader.get_retirement_time().as_ns() as f64,
        20.0 * 10.0 + 50.0,
        4.0,
    );
}

#[test]
fn simultaneous_ownership_requests_are_served_one_at_a_time() {
    let times = Fixture::with_cores(4, "").time_contended_stores();
    assert_eq!([times[2] - times[1], times[3] - times[2]], [50, 50]);
}
