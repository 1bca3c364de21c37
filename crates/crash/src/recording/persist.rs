//! The stored layout of a recording, separate from the in-memory structs.
//!
//! postcard stores no names: the order and types of the fields and variants here are the format.
//! A change to any of them needs a new version in `file.rs`.

use serde::{Deserialize, Serialize};

use super::{Action, Extent, Frame, ProgramVersion, Recording, Site, Step, StepContext, WriteKind};

/// All of version 1, and the first part of version 2.
#[derive(Serialize, Deserialize)]
struct StoredBody<'a> {
    size: u64,
    /// The address and the bytes of each page, in ascending order.
    #[serde(borrow)]
    base: Vec<(u64, &'a [u8])>,
    steps: Vec<StoredStep>,
    data: &'a [u8],
    output: &'a [u8],
    sites: Vec<StoredSite<'a>>,
    extents: Vec<StoredExtent<'a>>,
    programs: Vec<StoredProgram<'a>>,
}

/// The second part of version 2.
#[derive(Serialize, Deserialize)]
struct StoredExtension {
    /// One for each step.
    contexts: Vec<StoredContext>,
    frames: Vec<StoredFrame>,
    eadr: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredStep {
    action: StoredAction,
    site: u32,
    cpu: u8,
}

#[derive(Serialize, Deserialize)]
enum StoredAction {
    Write {
        kind: StoredWriteKind,
        address: u64,
        data_offset: u32,
        len: u16,
    },
    Flush {
        line: u64,
        ordered: bool,
    },
    Fence,
    WriteBackAll,
    Printed(u32),
}

#[derive(Serialize, Deserialize)]
enum StoredWriteKind {
    Cached,
    NonTemporal,
    Block,
}

#[derive(Serialize, Deserialize)]
struct StoredSite<'a> {
    address: u64,
    #[serde(borrow)]
    object: Option<(&'a str, u64)>,
    symbol: Option<&'a str>,
}

#[derive(Serialize, Deserialize)]
struct StoredExtent<'a> {
    address: u64,
    len: u64,
    offset: u64,
    path: &'a str,
}

#[derive(Serialize, Deserialize)]
struct StoredProgram<'a> {
    path: &'a str,
    len: u64,
    /// Seconds and nanoseconds.
    modified: (i64, i64),
}

#[derive(Serialize, Deserialize)]
struct StoredContext {
    thread: u32,
    caller: u32,
    group: u32,
}

#[derive(Serialize, Deserialize)]
struct StoredFrame {
    site: u32,
    caller: u32,
}

/// Appends `recording` to `bytes` in the layout of version 2.
pub(super) fn encode_version_2(recording: &Recording, bytes: &mut Vec<u8>) {
    let parts = (
        StoredBody::from(recording),
        StoredExtension::from(recording),
    );
    postcard::to_extend(&parts, bytes).expect("serializing plain data to a vector cannot fail");
}

/// Returns `None` unless `bytes` are exactly one version 1 recording. Indices are not validated.
pub(crate) fn decode_version_1(bytes: &[u8]) -> Option<Recording> {
    decode_exactly::<StoredBody>(bytes).map(Recording::from)
}

/// Returns `None` unless `bytes` are exactly one version 2 recording. Indices are not validated.
pub(crate) fn decode_version_2(bytes: &[u8]) -> Option<Recording> {
    let (body, extension): (StoredBody, StoredExtension) = decode_exactly(bytes)?;
    if extension.contexts.len() != body.steps.len() {
        return None;
    }
    let mut recording = Recording::from(body).with_eadr(extension.eadr);
    for (step, stored) in recording.steps.iter_mut().zip(extension.contexts) {
        step.context = StepContext {
            thread: stored.thread,
            caller: stored.caller,
            group: stored.group,
        };
    }
    for StoredFrame { site, caller } in extension.frames {
        recording.frames.push(Frame { site, caller });
    }
    Some(recording)
}

/// Deserializes `bytes`. Returns `None` if they are invalid, or if any are left over.
fn decode_exactly<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    let (value, trailing_bytes) = postcard::take_from_bytes(bytes).ok()?;
    trailing_bytes.is_empty().then_some(value)
}

impl<'a> From<&'a Recording> for StoredBody<'a> {
    fn from(recording: &'a Recording) -> Self {
        let steps = recording.steps.iter().map(|step| StoredStep {
            action: step.action.into(),
            site: step.site,
            cpu: step.cpu,
        });
        let sites = recording.sites.iter().map(|site| StoredSite {
            address: site.address,
            object: site
                .object
                .as_ref()
                .map(|(path, address)| (path.as_str(), *address)),
            symbol: site.symbol.as_deref(),
        });
        let extents = recording.extents.iter().map(|extent| StoredExtent {
            address: extent.address,
            len: extent.len,
            offset: extent.offset,
            path: &extent.path,
        });
        let programs = recording.programs.iter().map(|program| StoredProgram {
            path: &program.path,
            len: program.len,
            modified: program.modified,
        });
        Self {
            size: recording.size,
            base: recording
                .base
                .iter()
                .map(|(&address, page)| (address, &**page))
                .collect(),
            steps: steps.collect(),
            data: &recording.data,
            output: &recording.output,
            sites: sites.collect(),
            extents: extents.collect(),
            programs: programs.collect(),
        }
    }
}

impl From<&Recording> for StoredExtension {
    fn from(recording: &Recording) -> Self {
        let contexts = recording.steps.iter().map(|step| StoredContext {
            thread: step.context.thread,
            caller: step.context.caller,
            group: step.context.group,
        });
        let frames = recording
            .frames
            .iter()
            .map(|&Frame { site, caller }| StoredFrame { site, caller });
        Self {
            contexts: contexts.collect(),
            frames: frames.collect(),
            eadr: recording.eadr,
        }
    }
}

impl From<StoredBody<'_>> for Recording {
    fn from(body: StoredBody<'_>) -> Self {
        let steps = body.steps.into_iter().map(|step| Step {
            action: step.action.into(),
            site: step.site,
            cpu: step.cpu,
            context: StepContext::default(),
        });
        let sites = body.sites.into_iter().map(|site| Site {
            address: site.address,
            object: site.object.map(|(path, address)| (path.into(), address)),
            symbol: site.symbol.map(String::from),
        });
        let extents = body.extents.into_iter().map(|extent| Extent {
            address: extent.address,
            len: extent.len,
            offset: extent.offset,
            path: extent.path.into(),
        });
        let programs = body.programs.into_iter().map(|program| ProgramVersion {
            path: program.path.into(),
            len: program.len,
            modified: program.modified,
        });
        Self {
            base: body
                .base
                .into_iter()
                .map(|(address, page)| (address, page.into()))
                .collect(),
            steps: steps.collect(),
            data: body.data.into(),
            output: body.output.into(),
            sites: sites.collect(),
            extents: extents.collect(),
            programs: programs.collect(),
            ..Self::new(body.size)
        }
    }
}

impl From<Action> for StoredAction {
    fn from(action: Action) -> Self {
        match action {
            Action::Write {
                kind,
                address,
                data_offset,
                len,
            } => {
                let kind = match kind {
                    WriteKind::Cached => StoredWriteKind::Cached,
                    WriteKind::NonTemporal => StoredWriteKind::NonTemporal,
                    WriteKind::Block => StoredWriteKind::Block,
                };
                Self::Write {
                    kind,
                    address,
                    data_offset,
                    len,
                }
            }
            Action::Flush { line, ordered } => Self::Flush { line, ordered },
            Action::Fence => Self::Fence,
            Action::WriteBackAll => Self::WriteBackAll,
            Action::Printed(byte_count) => Self::Printed(byte_count),
        }
    }
}

impl From<StoredAction> for Action {
    fn from(action: StoredAction) -> Self {
        match action {
            StoredAction::Write {
                kind,
                address,
                data_offset,
                len,
            } => {
                let kind = match kind {
                    StoredWriteKind::Cached => WriteKind::Cached,
                    StoredWriteKind::NonTemporal => WriteKind::NonTemporal,
                    StoredWriteKind::Block => WriteKind::Block,
                };
                Self::Write {
                    kind,
                    address,
                    data_offset,
                    len,
                }
            }
            StoredAction::Flush { line, ordered } => Self::Flush { line, ordered },
            StoredAction::Fence => Self::Fence,
            StoredAction::WriteBackAll => Self::WriteBackAll,
            StoredAction::Printed(byte_count) => Self::Printed(byte_count),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Has every variant, and a different value in each field of a record. Its indices are invalid.
    fn build_recording() -> Recording {
        let write = |kind| Action::Write {
            kind,
            address: 300,
            data_offset: 20,
            len: 21,
        };
        let actions = [
            write(WriteKind::Cached),
            write(WriteKind::NonTemporal),
            write(WriteKind::Block),
            Action::Flush {
                line: 64,
                ordered: true,
            },
            Action::Fence,
            Action::WriteBackAll,
            Action::Printed(22),
        ];
        let context = StepContext {
            thread: 50,
            caller: 51,
            group: 52,
        };
        Recording {
            base: [(10, [11, 12].into())].into(),
            steps: actions
                .map(|action| Step {
                    action,
                    site: 23,
                    cpu: 200,
                    context,
                })
                .into(),
            data: vec![30],
            output: vec![31],
            sites: vec![Site {
                address: 32,
                object: Some(("o".into(), 33)),
                symbol: Some("s".into()),
            }],
            extents: vec![Extent {
                address: 40,
                len: 41,
                offset: 42,
                path: "e".into(),
            }],
            programs: vec![ProgramVersion {
                path: "p".into(),
                len: 43,
                modified: (44, 45),
            }],
            frames: vec![Frame {
                site: 60,
                caller: 61,
            }],
            ..Recording::new(9).with_eadr(true)
        }
    }

    /// Integers wider than a byte are LEB128, and zigzag-encoded if signed.
    #[rustfmt::skip]
    const BODY: &[u8] = &[
        9,                                  // size
        1, 10, 2, 11, 12,                   // base
        7,                                  // steps
        0, 0, 172, 2, 20, 21, 23, 200,
        0, 1, 172, 2, 20, 21, 23, 200,
        0, 2, 172, 2, 20, 21, 23, 200,
        1, 64, 1, 23, 200,
        2, 23, 200,
        3, 23, 200,
        4, 22, 23, 200,
        1, 30,                              // data
        1, 31,                              // output
        1, 32, 1, 1, b'o', 33, 1, 1, b's',  // sites
        1, 40, 41, 42, 1, b'e',             // extents
        1, 1, b'p', 43, 88, 90,             // programs
    ];

    fn build_version_2(context_count: u8) -> Vec<u8> {
        let contexts = [50, 51, 52].repeat(context_count.into());
        let frames = [1, 60, 61];
        let eadr = [1];
        [BODY, &[context_count], &contexts, &frames, &eadr].concat()
    }

    #[test]
    fn every_stored_field_keeps_its_position_and_encoding() {
        let recording = build_recording();
        let expected = build_version_2(7);
        let mut encoded = Vec::new();
        encode_version_2(&recording, &mut encoded);
        assert_eq!(encoded, expected);
        assert_eq!(
            format!("{:?}", decode_version_2(&expected).unwrap()),
            format!("{recording:?}")
        );
    }

    #[test]
    fn trailing_bytes_and_missing_contexts_are_rejected() {
        assert!(decode_version_1(BODY).is_some());
        assert!(decode_version_1(&[BODY, &[0]].concat()).is_none());
        assert!(decode_version_2(&[build_version_2(7), vec![0]].concat()).is_none());
        assert!(decode_version_2(&build_version_2(6)).is_none());
    }
}
