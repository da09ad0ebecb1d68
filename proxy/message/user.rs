//! A user's own token at the vendor.

use crate::digest::name_of;
use secrecy::{ExposeSecret, SecretString};

#[derive(Debug)]
pub struct UserToken {
    token: SecretString,
    id: String,
}

impl UserToken {
    pub fn new(token: String) -> UserToken {
        UserToken {
            id: name_of(["user", &token]),
            token: token.into(),
        }
    }

    pub fn expose(&self) -> &str {
        self.token.expose_secret()
    }

    /// Stands for the token in cache keys.
    pub fn id(&self) -> &str {
        &self.id
    }
}
