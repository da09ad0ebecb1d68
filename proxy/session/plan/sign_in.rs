//! What `auth.sign_in` needs, worked out from the `auth` table.

use super::AuthPlan;
use crate::config::{Fault, Upstream, ensure};
use crate::digest::name_of;
use crate::message::path::Pattern;
use crate::message::{link, query};
use crate::store::SealKey;
use std::collections::BTreeMap;

pub struct SignIn {
    /// The vendor's page, as a whole URL.
    pub authorize_url: String,
    /// Where browsers come to the gateway for it.
    pub authorize_paths: Vec<Pattern>,
    /// The vendor's revocation endpoint, written as `token_url` is. `None` if it is not known.
    pub revoke_url: Option<String>,
    /// Where applications come to the gateway for that.
    pub revoke_paths: Vec<Pattern>,
    /// Where they come for grants. A rule for POST on one of these lets a caller sign users in and out.
    pub token_paths: Vec<String>,
    /// For sealing users' tokens: one from each secret, the next one first.
    pub seal_keys: Vec<SealKey>,
    /// Stands for the API, the token URL and the application, to which a sealed token is bound.
    pub audience: String,
    /// Stands for the upstream's `headers`.
    pub tenant: String,
}

/// `…/NAME` for `…/token`, as OAuth servers name their endpoints.
fn beside(token_url: &str, name: &str) -> Option<String> {
    let path = query::path_of(token_url);
    let bare = path.trim_end_matches('/');
    let stem = bare.strip_suffix("/token")?;
    Some(format!("{stem}/{name}{}", &path[bare.len()..]))
}

/// The path that callers write for `url`, which is a path on the upstream's `url` or a whole URL.
fn local_path<'a>(url: &'a str, base: &str) -> &'a str {
    match link::split_authority(query::path_of(url)) {
        (Some(_), path) => path.strip_prefix(base).unwrap_or(path),
        (None, path) => path,
    }
}

impl SignIn {
    /// `base` is the path in the upstream's `url`.
    pub fn new(plan: &AuthPlan, upstream: &Upstream, base: &str) -> Result<SignIn, Fault> {
        let auth = &plan.auth;
        let url = upstream.url.as_deref().unwrap_or_default();
        let token_url = plan.token_url(0);
        let aliases: Vec<String> = auth.login.aliases.iter().map(ToString::to_string).collect();
        // The endpoint's own path, and the one beside each other path at which clients log in.
        let paths_of = |given: &str, name: &str, key: &str| {
            let path = local_path(given, base);
            let is_url = path.starts_with('/') && given.bytes().all(|byte| byte.is_ascii_graphic());
            ensure(is_url, key, "give the path, or the whole URL")?;
            let others = aliases.iter().filter_map(|alias| beside(alias, name));
            let patterns = others
                .chain([path.to_owned()])
                .map(|path| Pattern::parse(&path));
            patterns
                .collect::<Result<Vec<_>, _>>()
                .map_err(|error| Fault::at(key, error))
        };

        let page = auth
            .authorize_url
            .clone()
            .or_else(|| beside(&token_url, "authorize"));
        let page = page.ok_or(Fault::at(
            "authorize_url",
            "this is missing; `sign_in` needs the vendor's page at which users sign in",
        ))?;
        let authorize_paths = paths_of(&page, "authorize", "authorize_url")?;

        let revoke_url = auth
            .revoke_url
            .clone()
            .or_else(|| beside(&token_url, "revoke"));
        let mut revoke_paths = Vec::new();
        if let Some(revoke_url) = &revoke_url {
            ensure(
                link::split_authority(revoke_url).0 == link::split_authority(&token_url).0,
                "revoke_url",
                "this must be on the server of `token_url`: a path if that is one, and else a whole URL",
            )?;
            revoke_paths = paths_of(revoke_url, "revoke", "revoke_url")?;
        }

        let headers = upstream.headers.iter();
        let headers: BTreeMap<_, _> = headers
            .map(|(name, value)| (name.to_ascii_lowercase(), value))
            .collect();
        let seal_keys = plan.secrets.iter().rev();
        let seal_keys =
            seal_keys.map(|secret| SealKey::of(&format!("users' tokens\n{}", secret.expose())));
        Ok(SignIn {
            authorize_url: match link::split_authority(&page).0 {
                Some(_) => page.clone(),
                None => format!("{url}{page}"),
            },
            authorize_paths,
            revoke_url,
            revoke_paths,
            token_paths: [vec![local_path(&token_url, base).to_owned()], aliases].concat(),
            seal_keys: seal_keys.collect(),
            audience: name_of([url, query::path_of(&token_url), &plan.account()]),
            tenant: name_of(
                headers
                    .iter()
                    .flat_map(|(name, value)| [name.as_str(), value]),
            )[..8]
                .to_owned(),
        })
    }
}
