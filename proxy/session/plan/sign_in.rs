//! What `auth.sign_in` needs, worked out from the `auth` table.

use crate::config::{Auth, Fault, Secret, ensure};
use crate::digest::name_of;
use crate::message::path::Pattern;
use crate::message::{link, query};
use crate::store::Seal;

pub struct SignIn {
    /// The vendor's page, as a whole URL.
    pub authorize_url: String,
    /// Where browsers come to the gateway for it.
    pub authorize_paths: Vec<Pattern>,
    /// Seals users' tokens with the newest secret, and opens them with either.
    pub seal: Seal,
    /// Stands for the API, the token URL and the application, to which a sealed token is bound.
    pub audience: String,
}

/// `…/authorize` for `…/token`, as OAuth servers name the pair.
fn beside(token_url: &str) -> Option<String> {
    let path = query::path_of(token_url);
    let bare = path.trim_end_matches('/');
    let stem = bare.strip_suffix("/token")?;
    Some(format!("{stem}/authorize{}", &path[bare.len()..]))
}

impl SignIn {
    /// `url` is the upstream's, `base` its path, and `token_url` has its placeholders filled in.
    pub fn new(
        auth: &Auth,
        secrets: &[Secret],
        account: &str,
        url: &str,
        base: &str,
        token_url: &str,
    ) -> Result<SignIn, Fault> {
        let given = auth.authorize_url.clone().or_else(|| beside(token_url));
        let given = given.ok_or(Fault::at(
            "authorize_url",
            "this is missing; `sign_in` needs the vendor's page at which users sign in",
        ))?;
        let (authority, path) = link::split_authority(query::path_of(&given));
        ensure(
            path.starts_with('/') && given.bytes().all(|byte| byte.is_ascii_graphic()),
            "authorize_url",
            "give the page's path, or its whole URL",
        )?;
        let path = path
            .strip_prefix(base)
            .filter(|_| authority.is_some())
            .unwrap_or(path);
        let aliases = auth.login.aliases.iter();
        let aliases = aliases.filter_map(|alias| beside(&alias.to_string()));
        let paths = aliases
            .chain([path.to_owned()])
            .map(|path| Pattern::parse(&path));
        let authorize_paths = paths.collect::<Result<_, _>>();
        let keys: Vec<String> = secrets
            .iter()
            .rev()
            .map(|secret| format!("users' tokens\n{}", secret.expose()))
            .collect();
        Ok(SignIn {
            authorize_paths: authorize_paths.map_err(|error| Fault::at("authorize_url", error))?,
            authorize_url: authority.map_or_else(|| format!("{url}{given}"), |_| given.clone()),
            seal: Seal::new(keys.iter().map(String::as_str)),
            audience: name_of([url, query::path_of(token_url), account]),
        })
    }
}
