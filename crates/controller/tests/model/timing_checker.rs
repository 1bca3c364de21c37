//! Checks a log of commands against the timing rules of Lee's table 2 and BIBIM's partitions. It is
//! independent of how the commands were scheduled.

use std::collections::BTreeMap;

use pcmdimm_controller::{BankCommand, CommandKind, Config, LogEntry, Request, Time};

use crate::support::{create_module, execute_concurrently};

pub(crate) fn extract_commands(log: &[LogEntry]) -> Vec<BankCommand> {
    let command = |entry: &LogEntry| match entry {
        LogEntry::Command(command) => Some(*command),
        _ => None,
    };
    log.iter().filter_map(command).collect()
}

/// Fails with the first rule that `commands` violate. Each bank's commands must be in order of
/// issue.
pub(crate) fn check_timing(config: &Config, commands: &[BankCommand]) -> Result<(), String> {
    let mut channels: BTreeMap<_, Vec<_>> = BTreeMap::new();
    let mut banks: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &command in commands {
        channels.entry(command.channel).or_default().push(command);
        banks
            .entry((command.channel, command.bank))
            .or_default()
            .push(command);
    }
    channels
        .values()
        .try_for_each(|commands| check_channel(config, commands))?;
    banks
        .values()
        .try_for_each(|commands| check_bank(config, commands))
}

/// Unless `is_satisfied`, fails with a message that `command` violates the rule `name`.
fn check_rule(is_satisfied: bool, name: &str, command: &BankCommand) -> Result<(), String> {
    if is_satisfied {
        Ok(())
    } else {
        Err(format!("{name} is violated by {command:?}"))
    }
}

/// When each burst of a read or write is commanded.
fn burst_times(config: &Config, command: &BankCommand) -> Vec<Time> {
    let step = config.media.t_ccd.max(config.media.burst);
    (0..u64::from(command.bursts))
        .map(|burst| command.start + step * burst)
        .collect()
}

/// One 64 B burst of a read or write.
struct Burst<'a> {
    command_time: Time,
    data_time: Time,
    command: &'a BankCommand,
}

/// Checks the rules between the commands of one channel.
fn check_channel(config: &Config, commands: &[BankCommand]) -> Result<(), String> {
    let media = &config.media;
    for (kind, gap, name) in [
        (CommandKind::ArrayRead, media.t_rrd_act, "tRRDact"),
        (CommandKind::ArrayWrite, media.t_rrd_pre, "tRRDpre"),
    ] {
        let mut same_kind: Vec<_> = commands
            .iter()
            .filter(|command| command.kind == kind)
            .collect();
        same_kind.sort_by_key(|command| command.start);
        same_kind
            .windows(2)
            .try_for_each(|pair| check_rule(pair[1].start >= pair[0].start + gap, name, pair[1]))?;
    }
    let mut bursts = Vec::new();
    for command in commands {
        let delay = if command.kind == CommandKind::Write {
            media.t_wl
        } else {
            media.t_cl
        };
        let times = burst_times(config, command);
        if let Some(&last) = times.last() {
            check_rule(
                command.end == last + delay + media.burst,
                "tCL or tWL",
                command,
            )?;
        }
        bursts.extend(times.into_iter().map(|time| Burst {
            command_time: time,
            data_time: time + delay,
            command,
        }));
    }
    bursts.sort_by_key(|burst| burst.command_time);
    for [earlier, later] in bursts.array_windows() {
        let command = later.command;
        check_rule(
            later.command_time >= earlier.command_time + media.t_ccd,
            "tCCD",
            command,
        )?;
        if earlier.command.kind == CommandKind::Write && command.kind == CommandKind::Read {
            let earliest = earlier.data_time + media.burst + media.t_wtr;
            check_rule(later.command_time >= earliest, "tWTR", command)?;
        }
    }
    bursts.sort_by_key(|burst| burst.data_time);
    for [earlier, later] in bursts.array_windows() {
        let is_bus_free = later.data_time >= earlier.data_time + media.burst;
        check_rule(is_bus_free, "the data bus", later.command)?;
    }
    Ok(())
}

/// A row in a buffer.
struct OpenRow {
    row: u64,
    sense_end: Time,
    /// The earliest time for an array write or a replacement.
    release_time: Time,
    needs_writing: bool,
}

/// Checks the rules between the commands of one bank, by tracking its row buffers.
fn check_bank(config: &Config, commands: &[BankCommand]) -> Result<(), String> {
    let media = &config.media;
    let partitions = u64::from(media.partitions);
    let partition = |command: &BankCommand| {
        command.row.0 / config.far.size.bytes().div_ceil(partitions) % partitions
    };
    // The most recently used last.
    let mut open: Vec<OpenRow> = Vec::new();
    let mut sensing_until = Time::ZERO;
    let mut programming = None::<&BankCommand>;
    for command in commands {
        let index = open.iter().position(|open| open.row == command.row.0);
        let overlapped = programming.filter(|write| command.start < write.end);
        if matches!(command.kind, CommandKind::ArrayRead | CommandKind::Allocate) {
            check_rule(
                index.is_none() || media.buffer_rows == 0,
                "one buffer for a row",
                command,
            )?;
            if open.len() == media.buffer_rows.max(1) as usize {
                let victim = open.remove(0);
                check_rule(
                    !victim.needs_writing,
                    "write-back before replacement",
                    command,
                )?;
                check_rule(command.start >= victim.release_time, "tRTP", command)?;
            }
            if command.kind == CommandKind::ArrayRead {
                let can_overlap = |write| {
                    config.scheduler.non_blocking_reads && partition(write) != partition(command)
                };
                check_rule(overlapped.is_none_or(can_overlap), "tRP", command)?;
                check_rule(
                    command.start >= sensing_until,
                    "one array read at a time",
                    command,
                )?;
                sensing_until = command.start + media.read_latency;
            }
            let needs_writing = media.destructive_reads && media.buffer_rows > 0;
            open.push(OpenRow {
                row: command.row.0,
                sense_end: sensing_until,
                release_time: Time::ZERO,
                needs_writing,
            });
            continue;
        }
        let Some(index) = index else {
            return check_rule(false, "only buffered rows are used", command);
        };
        let row = &mut open[index];
        check_rule(command.start >= row.sense_end, "tRCD", command)?;
        match command.kind {
            CommandKind::ArrayWrite => {
                check_rule(command.start >= row.release_time, "tWR or tRTP", command)?;
                check_rule(overlapped.is_none(), "one array write at a time", command)?;
                check_rule(
                    command.end == command.start + media.write_latency,
                    "tRP",
                    command,
                )?;
                row.needs_writing = false;
                programming = Some(command);
                continue;
            }
            CommandKind::Write => {
                row.needs_writing = true;
                row.release_time = command.end + media.t_wr;
            }
            _ => {
                row.release_time = row
                    .release_time
                    .max(*burst_times(config, command).last().unwrap() + media.t_rtp)
            }
        }
        open[index..].rotate_left(1);
    }
    Ok(())
}

#[test]
fn the_checker_fails_when_any_one_timing_is_tightened() {
    let mut module = create_module(|config| config.media.buffer_rows = 1);
    module.take_log();
    let requests: Vec<_> = (0..60u64)
        .map(|index| {
            if index % 3 == 0 {
                Request::write(index * 576, &[1; 64])
            } else {
                Request::read(index / 2 * 1152, 64)
            }
        })
        .collect();
    execute_concurrently(&mut module, &requests);
    let commands = extract_commands(&module.take_log());
    assert_eq!(check_timing(module.config(), &commands), Ok(()));

    let timings: [fn(&mut Config) -> &mut Time; 10] = [
        |config| &mut config.media.read_latency,
        |config| &mut config.media.write_latency,
        |config| &mut config.media.t_cl,
        |config| &mut config.media.t_wl,
        |config| &mut config.media.t_ccd,
        |config| &mut config.media.t_wtr,
        |config| &mut config.media.t_wr,
        |config| &mut config.media.t_rtp,
        |config| &mut config.media.t_rrd_act,
        |config| &mut config.media.t_rrd_pre,
    ];
    for (index, timing) in timings.iter().enumerate() {
        let mut stricter = module.config().clone();
        *timing(&mut stricter) += Time::from_ns(40);
        assert!(
            check_timing(&stricter, &commands).is_err(),
            "timing {index} is not checked"
        );
    }
}
