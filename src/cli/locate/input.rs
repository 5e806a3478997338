//! The keys to locate, from the arguments or else from standard input.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStringExt;

use anyhow::ensure;

/// As many as the admin API takes at once for the largest pool.
const BATCH: usize = 200;

pub(super) fn in_batches(
    arguments: Vec<OsString>,
    mut answer: impl FnMut(&[Vec<u8>]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut keys: Vec<_> = arguments.into_iter().map(OsString::into_vec).collect();
    if !keys.is_empty() {
        let is_empty = keys.iter().any(Vec::is_empty);
        ensure!(!is_empty, "an empty value is no key: such requests spread by weight");
        return keys.chunks(BATCH).try_for_each(answer);
    }
    let (mut input, mut line) = (BufReader::new(io::stdin()), Vec::new());
    while input.read_until(b'\n', &mut line)? > 0 {
        ensure!(
            !matches!(line[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]),
            "the keys are UTF-16: send them as UTF-8"
        );
        let key = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        let key = key.strip_suffix(b"\n").unwrap_or(key);
        let key = key.strip_suffix(b"\r").unwrap_or(key);
        keys.extend((!key.is_empty()).then(|| key.to_vec()));
        // Whoever sends one key at a time is waiting for this answer.
        if keys.len() == BATCH || (input.buffer().is_empty() && !keys.is_empty()) {
            answer(&keys)?;
            keys.clear();
        }
        line.clear();
    }
    Ok(())
}
