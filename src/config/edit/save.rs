//! Replaces a config file in one step.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use super::EditError;
use crate::config::ConfigFile;

impl ConfigFile {
    /// Writes this over `original`. Returns false, with nothing written, if someone has changed
    /// the file since that was read.
    pub(crate) fn save_over(&self, original: &Self) -> Result<bool, EditError> {
        self.replace(original).map_err(|error| {
            EditError::Conflict(format!(
                "cannot write {}: {error}. Make the file and its directory writable for this \
                 process, or edit the file where it comes from and reload. Drains need no writing.",
                self.path.display()
            ))
        })
    }

    fn replace(&self, original: &Self) -> io::Result<bool> {
        // The target of a link is what gets replaced, and not the link.
        let path = fs::canonicalize(&self.path)?;
        let directory = path.parent().unwrap_or(Path::new("/"));
        let metadata = fs::metadata(&path)?;
        // A rename would get round the file's permissions, and root gets round any.
        if metadata.permissions().readonly() {
            return Err(io::Error::other("it is read-only"));
        }
        rustix::fs::access(&path, rustix::fs::Access::WRITE_OK)?;

        let mut next = tempfile::Builder::new().prefix(".ringway-").tempfile_in(directory)?;
        next.write_all(&self.bytes)?;
        // Only root can give a file away, but a member of its group can keep the group.
        _ = fchown(&next, Some(metadata.uid()), Some(metadata.gid()))
            .or_else(|_| fchown(&next, None, Some(metadata.gid())));
        next.as_file().set_permissions(metadata.permissions())?;
        next.as_file().sync_all()?;
        if fs::read(&self.path)? != original.bytes {
            return Ok(false);
        }
        next.persist(&path)?;
        _ = File::open(directory).and_then(|directory| directory.sync_all());
        Ok(true)
    }
}
