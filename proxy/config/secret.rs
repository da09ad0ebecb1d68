//! Values that are never printed.

use super::textual::textual;
use secrecy::{ExposeSecret, SecretString};
use std::fmt::{self, Display};
use std::str::FromStr;

pub const HIDDEN: &str = "<hidden>";

textual!(
    Secret,
    "string",
    "a string, best given as \"${NAME}\" or \"${file:PATH}\""
);

/// Text that is never printed, and is wiped when dropped.
#[derive(Clone, Debug)]
pub struct Secret(SecretString);

impl Secret {
    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Secret) -> bool {
        self.expose() == other.expose()
    }
}

impl FromStr for Secret {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Secret, Self::Err> {
        match text.trim_end_matches(['\r', '\n']) {
            "" => Err("this value is empty"),
            text if text.contains(char::is_control) => {
                Err("this value holds a line break or a control character")
            }
            text => Ok(Secret(text.into())),
        }
    }
}

/// It may hold a password. Empty means no proxy, as it does in `HTTPS_PROXY`.
#[derive(Clone, Debug, PartialEq)]
pub struct ProxyUrl(Option<Secret>);

textual!(
    ProxyUrl,
    "string",
    "a URL such as \"http://user:password@proxy.example.net:3128\", or \"\" for none"
);

impl ProxyUrl {
    pub fn expose(&self) -> Option<&str> {
        self.0.as_ref().map(Secret::expose)
    }
}

impl FromStr for ProxyUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<ProxyUrl, Self::Err> {
        let given = Some(text.trim()).filter(|text| !text.is_empty());
        given.map(str::parse).transpose().map(ProxyUrl)
    }
}

impl Display for ProxyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_some() { HIDDEN } else { "" })
    }
}

impl Display for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HIDDEN)
    }
}
