//! A config file's bytes as text, however an editor saved them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use siphasher::sip::SipHasher13;

use super::Problems;

pub(crate) const MAX_FILE_SIZE: usize = 4 << 20;

pub(crate) struct ConfigFile {
    pub(crate) path: PathBuf,
    pub(crate) bytes: Vec<u8>,
}

impl ConfigFile {
    pub(crate) fn read(path: &Path) -> Result<Self, Problems> {
        let bytes = read_limited(path).map_err(|error| {
            let advice = match error.kind() {
                io::ErrorKind::NotFound => {
                    "; name another with -c, or write one with `ringway init`"
                }
                _ => "",
            };
            let mut problems =
                Problems::about_file(path, format!("cannot read the file: {error}{advice}"));
            problems.sources.note(path, None);
            problems
        })?;
        Ok(Self { path: path.into(), bytes })
    }

    /// The text with `\n` line ends. Bytes of a legacy code page become U+FFFD, which is
    /// harmless in a comment and refused in a value.
    pub(crate) fn text(&self) -> String {
        let encoding = match (Encoding::for_bom(&self.bytes), &self.bytes[..]) {
            (Some((marked, _)), _) => marked,
            (None, [0, 1..=127, ..]) => UTF_16BE,
            (None, [1..=127, 0, ..]) => UTF_16LE,
            (None, _) => UTF_8,
        };
        let (text, _) = encoding.decode_with_bom_removal(&self.bytes);
        // Some tools add a second mark, and DOS editors an end-of-file character.
        let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
    }

    /// What relative paths in the file start from.
    pub(super) fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }
}

/// The files that a config was made from, with a digest of what each held.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Sources(BTreeMap<PathBuf, Option<u64>>);

impl Sources {
    pub(super) fn note(&mut self, path: &Path, contents: Option<&[u8]>) {
        self.0.insert(path.into(), contents.map(|bytes| SipHasher13::new().hash(bytes)));
    }

    /// The same files as they are now.
    pub(crate) fn read_again(&self) -> Self {
        let mut now = Self::default();
        self.0.keys().for_each(|path| now.note(path, read_limited(path).ok().as_deref()));
        now
    }
}

pub(super) fn read_limited(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE_SIZE {
        return Err(io::Error::other(format!(
            "it is over the limit of {} MiB",
            MAX_FILE_SIZE >> 20
        )));
    }
    Ok(bytes)
}
