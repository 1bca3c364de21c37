//! Warns about files that exist only in the guest's RAM, and are lost when it exits.

use std::path::Path;

use pcmdimm_guest_programs::protocol::{Frame, FrameKind, MAX_LISTED_FILES};

use crate::error::Error;
use crate::file_systems::{STATE_DIRECTORY, UPPER_LAYERS};
use crate::guest::Guest;
use crate::shares::TMPFS_DIRECTORIES;

impl Guest {
    /// Logs a warning that names the files written to `/tmp`, `/var/tmp`, `/dev/shm` and `/run`.
    pub fn report_discarded_files(&mut self) {
        // If the guest has failed, the call that was running reports that.
        if let Ok(reply) = self.list_discarded_files()
            && let Some(warning) = format_warning(&reply)
        {
            log::warn!("{warning}");
        }
    }

    /// Asks the agent for the files in the scratch overlays and in the tmpfs directories that are
    /// not shared with the host. Returns its reply unparsed.
    fn list_discarded_files(&mut self) -> Result<Frame, Error> {
        let mut fields = vec![STATE_DIRECTORY.as_bytes(), UPPER_LAYERS.as_bytes()];
        for directory in TMPFS_DIRECTORIES {
            if !self
                .exports
                .iter()
                .any(|export| export.path == Path::new(directory))
            {
                fields.push(directory.as_bytes());
            }
        }
        self.send_frame(FrameKind::ListFiles, &fields)?;
        self.receive_reply()
    }
}

/// Formats the reply to [`FrameKind::ListFiles`]. Returns `None` if it lists no file.
fn format_warning(reply: &Frame) -> Option<String> {
    let file_count = reply
        .parse_field::<usize>(0)
        .ok()
        .filter(|&count| count > 0)?;
    let paths = reply.fields[1..].iter().take(MAX_LISTED_FILES);
    let mut names: Vec<_> = paths
        .map(|path| path.strip_prefix(UPPER_LAYERS.as_bytes()).unwrap_or(path))
        .map(|path| format!("{:?}", String::from_utf8_lossy(path)))
        .collect();
    if file_count > names.len() {
        names.push(format!("and {} more", file_count - names.len()));
    }
    Some(format!(
        "these files were written only to the guest's RAM, and are discarded: {}. To keep a file, \
         write it to a directory that --share names",
        names.join(", ")
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn format_fields(fields: &[&str]) -> Option<String> {
        let fields = fields.iter().map(|&field| field.into()).collect();
        format_warning(&Frame {
            kind: FrameKind::Done,
            fields,
        })
    }

    #[test]
    fn an_empty_list_gives_no_warning() {
        assert_eq!(format_fields(&["0"]), None);
        assert_eq!(format_fields(&[]), None);
    }

    #[test]
    fn the_warning_escapes_names_and_counts_the_unlisted_files() {
        let fields = ["5", "/run/pcmdimm/upper/tmp/a\x1b\n", "/dev/shm/b"];
        let warning = format_fields(&fields).unwrap();
        let expected = r#": "/tmp/a\u{1b}\n", "/dev/shm/b", and 3 more."#;
        assert!(warning.contains(expected), "{warning}");
    }
}
