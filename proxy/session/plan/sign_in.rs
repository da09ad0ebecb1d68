//! What `auth.sign_in` needs, worked out from the `auth` table.

use super::{AuthPlan, canonical_headers, local_path};
use crate::config::{Fault, Upstream, ensure};
use crate::digest::name_of;
use crate::message::path::Pattern;
use crate::message::{link, query};
use crate::store::SealKey;

pub struct SignIn {
    /// The vendor's page at which users sign in, as a whole URL.
    pub authorize_url: String,
    /// The gateway's paths that redirect a browser to that page.
    pub authorize_paths: Vec<Pattern>,
    /// The vendor's revocation endpoint, written as `token_url` is. `None` if it is not known.
    pub revoke_url: Option<String>,
    /// The gateway's paths at which applications revoke a user's token.
    pub revoke_paths: Vec<Pattern>,
    /// The gateway's paths that take grants. A rule for POST on one of them lets a caller sign
    /// users in and out.
    pub token_paths: Vec<String>,
    /// The keys that seal users' tokens. Each secret gives one, and the next secret's comes first.
    pub seal_keys: Vec<SealKey>,
    /// A hash of the API, the token URL and the application, to which a sealed token is bound.
    pub audience: String,
    /// A hash of the upstream's `headers`, which may name a tenant.
    pub tenant: String,
}

/// `…/NAME` for `…/token`, as OAuth servers name their endpoints.
fn beside(token_url: &str, name: &str) -> Option<String> {
    let path = query::path_of(token_url);
    let bare = path.trim_end_matches('/');
    let stem = bare.strip_suffix("/token")?;
    Some(format!("{stem}/{name}{}", &path[bare.len()..]))
}

/// The gateway's paths for the vendor's endpoint at `url`: the endpoint's own path, and `name`
/// beside each of `auth.login.aliases`. `key` is the config key that gives `url`.
fn endpoint_paths(
    url: &str,
    name: &str,
    key: &str,
    aliases: &[String],
    base: &str,
) -> Result<Vec<Pattern>, Fault> {
    let own_path = local_path(url, base);
    let is_url = own_path.starts_with('/') && url.bytes().all(|byte| byte.is_ascii_graphic());
    ensure(is_url, key, "give the path, or the whole URL")?;
    let others = aliases.iter().filter_map(|alias| beside(alias, name));
    others
        .chain([own_path.to_owned()])
        .map(|path| Pattern::parse(&path).map_err(|error| Fault::at(key, error)))
        .collect()
}

fn seal_keys(plan: &AuthPlan) -> Vec<SealKey> {
    let next_first = plan.secrets.iter().rev();
    next_first
        .map(|secret| SealKey::of(&format!("users' tokens\n{}", secret.expose())))
        .collect()
}

fn tenant_of(upstream: &Upstream) -> String {
    let headers = canonical_headers(upstream);
    let parts = headers
        .iter()
        .flat_map(|(name, value)| [name.as_str(), value]);
    name_of(parts)[..8].to_owned()
}

impl SignIn {
    /// `base` is the path in the upstream's `url`.
    pub fn new(plan: &AuthPlan, upstream: &Upstream, base: &str) -> Result<SignIn, Fault> {
        let auth = &plan.auth;
        let url = upstream.url.as_deref().unwrap_or_default();
        let token_url = plan.token_url(0);
        let aliases: Vec<String> = auth.login.aliases.iter().map(ToString::to_string).collect();
        let given_or_beside_token =
            |given: &Option<String>, name| given.clone().or_else(|| beside(&token_url, name));

        let page = given_or_beside_token(&auth.authorize_url, "authorize").ok_or(Fault::at(
            "authorize_url",
            "this is missing; `sign_in` needs the vendor's page at which users sign in",
        ))?;
        let authorize_paths = endpoint_paths(&page, "authorize", "authorize_url", &aliases, base)?;
        let is_whole_url = link::split_authority(&page).0.is_some();
        let authorize_url = if is_whole_url {
            page
        } else {
            format!("{url}{page}")
        };

        let revoke_url = given_or_beside_token(&auth.revoke_url, "revoke");
        let mut revoke_paths = Vec::new();
        if let Some(revoke_url) = &revoke_url {
            ensure(
                link::split_authority(revoke_url).0 == link::split_authority(&token_url).0,
                "revoke_url",
                "this must be on the server of `token_url`: a path if that is one, and else a whole URL",
            )?;
            revoke_paths = endpoint_paths(revoke_url, "revoke", "revoke_url", &aliases, base)?;
        }

        let mut token_paths = vec![local_path(&token_url, base).to_owned()];
        token_paths.extend(aliases);
        Ok(SignIn {
            authorize_url,
            authorize_paths,
            revoke_url,
            revoke_paths,
            token_paths,
            seal_keys: seal_keys(plan),
            audience: name_of([url, query::path_of(&token_url), &plan.account()]),
            tenant: tenant_of(upstream),
        })
    }
}
