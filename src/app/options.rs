//! What a process is started with.

use std::path::PathBuf;

use crate::config::{ConfigFile, EditError, Problems};

pub(crate) struct Options {
    pub(crate) config: ConfigSource,
    pub(crate) watch: bool,
    pub(crate) pid_file: Option<PathBuf>,
    pub(crate) colour: bool,
}

pub(crate) enum ConfigSource {
    File(PathBuf),
    /// The text of a config that was made from the command line.
    Flags(String),
}

impl ConfigSource {
    pub(crate) fn read(&self) -> Result<ConfigFile, Problems> {
        match self {
            Self::File(path) => ConfigFile::read(path),
            Self::Flags(text) => {
                Ok(ConfigFile { path: "flags".into(), bytes: text.clone().into() })
            }
        }
    }

    pub(super) fn read_to_edit(&self) -> Result<ConfigFile, EditError> {
        let why_not = match self {
            Self::File(_) => return self.read().map_err(|it| EditError::Conflict(it.to_string())),
            Self::Flags(_) => {
                "this balancer has no config file to edit: add --print-config to its command to get one"
            }
        };
        Err(EditError::Conflict(why_not.into()))
    }

    /// Where the admin API's address is set.
    pub(super) fn admin_setting(&self) -> &'static str {
        match self {
            Self::File(_) => "[admin] address",
            Self::Flags(_) => "--admin",
        }
    }
}
