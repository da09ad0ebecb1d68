//! Reads the files that a config consists of, and remembers them so that a change is noticed.

use super::env_file;
use crate::digest::sha256;
use secrecy::{ExposeSecret, SecretString};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};

/// No config, secret or certificate bundle is larger.
const MAX_FILE: u64 = 8 << 20;

type Fingerprint = Option<[u8; 32]>;

#[derive(Clone, Debug, Default)]
pub struct Files {
    base: PathBuf,
    seen: Vec<(PathBuf, Fingerprint)>,
    env_file: Option<PathBuf>,
    variables: BTreeMap<String, SecretString>,
}

impl Files {
    /// Relative paths start at the folder of `config`.
    pub fn beside(config: &Path) -> Files {
        Files {
            base: config.parent().unwrap_or(Path::new("")).to_owned(),
            ..Files::default()
        }
    }

    /// Takes variables from `path`, which is relative to the current folder. The error is ready to print.
    pub fn read_env_file(&mut self, path: &Path) -> Result<(), String> {
        let path = std::path::absolute(path).map_err(|error| format!("--env-file: {error}"))?;
        self.env_file = Some(path.clone());
        let variables = env_file::parse(&decode(&self.read(&path)?)).map_err(|line| {
            format!(
                "{}:{line}: expected NAME=value on one line, with any quotes closed",
                path.display()
            )
        })?;
        let hidden = variables
            .into_iter()
            .map(|(name, value)| (name, value.into()));
        self.variables = hidden.collect();
        Ok(())
    }

    pub fn env_file(&self) -> Option<&Path> {
        self.env_file.as_deref()
    }

    /// The env file goes before the environment, which a reload could not change.
    pub fn variable(&self, name: &str) -> Option<OsString> {
        match self.variables.get(name) {
            Some(value) => Some(value.expose_secret().into()),
            None => std::env::var_os(name),
        }
    }

    /// The files that both have read, and that were different for `earlier`.
    pub fn changed_since(&self, earlier: &Files) -> Vec<String> {
        let mut changed = Vec::new();
        for (path, fingerprint) in &self.seen {
            if earlier
                .seen
                .iter()
                .any(|(same, old)| same == path && old != fingerprint)
            {
                changed.push(path.display().to_string());
            }
        }
        changed.sort();
        changed.dedup();
        changed
    }

    pub fn resolve(&self, path: &Path) -> PathBuf {
        match (path.strip_prefix("~"), dirs::home_dir()) {
            (Ok(rest), Some(home)) => home.join(rest),
            _ => self.base.join(path),
        }
    }

    pub fn read(&mut self, path: &Path) -> Result<Vec<u8>, String> {
        let path = self.resolve(path);
        let bytes =
            read_bounded(&path).map_err(|error| format!("cannot read {}: {error}", path.display()));
        // A pipe can be read only once, so it is not watched.
        if path.is_file() || !path.exists() {
            self.seen.push((path, bytes.as_deref().ok().map(sha256)));
        }
        bytes
    }

    /// Reads a PEM file, whichever way an editor saved it.
    pub fn read_pem(&mut self, path: &Path) -> Result<Vec<u8>, String> {
        Ok(decode(&self.read(path)?).into_bytes())
    }

    pub fn as_read(&self) -> Vec<Fingerprint> {
        self.seen
            .iter()
            .map(|(_, fingerprint)| *fingerprint)
            .collect()
    }

    /// Goes by content, so that a swapped symbolic link counts and a mere `touch` does not.
    pub fn as_now(&self) -> Vec<Fingerprint> {
        self.seen
            .iter()
            .map(|(path, _)| read_bounded(path).as_deref().ok().map(sha256))
            .collect()
    }
}

fn read_bounded(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?
        .take(MAX_FILE + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(std::io::Error::other("it is larger than 8 MiB"));
    }
    Ok(bytes)
}

/// Text with `\n` line ends. Bytes of a legacy code page become U+FFFD, which is harmless in a
/// comment and refused in a value, since the page cannot be known.
pub fn decode(bytes: &[u8]) -> String {
    let encoding = match bytes {
        [first, 0, ..] if *first != 0 => encoding_rs::UTF_16LE,
        [0, second, ..] if *second != 0 => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    let (text, ..) = encoding.decode(bytes);
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}
