//! From a file as somebody saved it to a typed [`Config`].
//!
//! [`load`] takes these steps, in order:
//!
//! 1. `files` and `source` decode the file and parse its TOML, and note the line of each key.
//! 2. `fill` puts in the values of `${NAME}` and `${file:PATH}`.
//! 3. `like` and `presets` complete each upstream's table from another upstream, and from its preset.
//! 4. `typing` turns the values into the types of `model`, `upstream`, `auth`, `lists` and `units`.
//!
//! What the values mean is checked afterwards, by `validate` and by each stage as it is built.
//! `advice` warns of what is valid but seldom meant, and `rules` gives the settings for one path.
//!
//! A *fault* is a message at a key, and stops the config from being used. One run reports all faults,
//! except after a syntax error. No message shows a secret. A config that an earlier release accepted
//! is still accepted, so a new complaint is a warning.

mod account;
mod advice;
mod auth;
mod changes;
mod checksum;
mod columns;
mod commands;
mod compat;
mod env_file;
mod fault;
mod files;
mod fill;
mod keep;
mod like;
mod lists;
mod load;
mod model;
mod presets;
mod routed_lists;
mod rules;
mod secret;
mod source;
mod textual;
mod typing;
mod units;
mod unreadable;
mod upstream;
mod validate;

pub use auth::{Auth, AuthKind, Sign};
pub use changes::{Changes, Ends};
pub use checksum::Checksum;
pub use columns::{COLUMN, ColumnType};
pub use commands::{Commands, Reading, reading_of};
pub use fault::{Fault, Faults, ensure, suggest};
pub use files::Files;
pub use lists::{Lists, Paging};
pub use load::{Loaded, load, load_readable};
pub use model::LogLevel;
pub use model::{Caller, Certificate, Config, Jwt, LogFormat, OneOrMany, Priority, Server, Store};
pub use rules::Rules;
pub use secret::{ProxyUrl, Secret};
pub use source::is_sensitive;
pub use units::{Address, Rate, Size, Span};
pub use upstream::{Budget, Keep, Scope, Tls, Upstream};

pub fn schema() -> String {
    format!("{:#}\n", schemars::schema_for!(Config).to_value())
}
