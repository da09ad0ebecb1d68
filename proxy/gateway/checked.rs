//! Everything that can go wrong with a config, done before anything is changed or bound.
//! `check`, start-up and reload all come through here.

use crate::callers::Callers;
use crate::config::{self, Config, Fault, Files, Loaded, ensure};
use crate::digest::name_of;
use crate::fleet::Redis;
use crate::message::link;
use crate::server;
use crate::session::AuthPlan;
use crate::snapshot::Snapshot;
use crate::transport::{Origin, Transport};
use http::{HeaderMap, HeaderName, HeaderValue};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;

pub struct CheckedConfig {
    pub config: Config,
    pub upstreams: Vec<CheckedUpstream>,
    pub callers: Callers,
    /// For the main listener, the admin listener, and then each of `listeners`.
    pub acceptors: Vec<Option<TlsAcceptor>>,
    pub redis: Option<Redis>,
    pub state_dir: PathBuf,
    pub warnings: Vec<String>,
    /// Keys that were changed but keep their running value until a restart.
    pub needs_restart: Vec<&'static str>,
}

pub struct CheckedUpstream {
    pub name: String,
    pub config: config::Upstream,
    pub auth: Arc<AuthPlan>,
    pub transport: Arc<Transport>,
    pub login_transport: Arc<Transport>,
    pub headers: HeaderMap,
    pub key_headers: Vec<HeaderName>,
    /// Stands for the URL and the account. Budget, session and cache carry over while it stays.
    pub identity: String,
}

impl CheckedConfig {
    /// The error is ready to print. `files` learns what to watch even when it fails.
    pub fn load(
        path: &Path,
        files: &mut Files,
        running: Option<&Snapshot>,
    ) -> Result<CheckedConfig, String> {
        CheckedConfig::from_loaded(config::load(path, files)?, files, running)
    }

    pub fn from_loaded(
        loaded: Loaded,
        files: &mut Files,
        running: Option<&Snapshot>,
    ) -> Result<CheckedConfig, String> {
        let Loaded {
            mut config,
            source,
            skipped,
        } = loaded;
        let needs_restart = running.map_or(Vec::new(), |running| {
            keep_what_is_bound(&mut config, &running.config)
        });
        let mut checked =
            build(config, &skipped, files, running).map_err(|fault| source.explain(&fault))?;
        checked.needs_restart = needs_restart;
        Ok(checked)
    }
}

/// The running values are put back before validation, so that a new config cannot drop its
/// callers on the strength of a loopback address that is not in force.
fn keep_what_is_bound(new: &mut Config, old: &Config) -> Vec<&'static str> {
    fn keep<T: Clone + PartialEq>(key: &'static str, new: &mut T, old: &T) -> Option<&'static str> {
        (std::mem::replace(new, old.clone()) != *old).then_some(key)
    }
    let server = &mut new.server;
    let running = &old.server;
    let same_ports = new
        .listeners
        .iter()
        .map(|port| port.listen)
        .eq(old.listeners.iter().map(|port| port.listen));
    let keys = [
        keep("server.listen", &mut server.listen, &running.listen),
        keep("server.admin", &mut server.admin, &running.admin),
        keep(
            "server.state_dir",
            &mut server.state_dir,
            &running.state_dir,
        ),
        keep("server.threads", &mut server.threads, &running.threads),
        keep(
            "server.log_format",
            &mut server.log_format,
            &running.log_format,
        ),
        keep(
            "server.cache_size",
            &mut server.cache_size,
            &running.cache_size,
        ),
        keep("store", &mut new.store, &old.store),
        if same_ports {
            None
        } else {
            keep("listeners", &mut new.listeners, &old.listeners)
        },
    ];
    keys.into_iter().flatten().collect()
}

fn build(
    config: Config,
    skipped: &[(String, Vec<String>)],
    files: &mut Files,
    running: Option<&Snapshot>,
) -> Result<CheckedConfig, Fault> {
    config.validate()?;
    let mut warnings: Vec<String> = skipped
        .iter()
        .map(|(name, unset)| {
            format!(
                "upstream `{name}` is left out; to use it, set {}",
                unset.join(", ")
            )
        })
        .collect();
    let mut upstreams = Vec::new();
    for (name, table) in &config.upstreams {
        upstreams.push(
            CheckedUpstream::new(name, table, files)
                .map_err(|fault| fault.under(&["upstreams", name]))?,
        );
    }
    let names: Vec<&str> = config
        .upstreams
        .keys()
        .chain(skipped.iter().map(|(name, _)| name))
        .map(String::as_str)
        .collect();
    let callers = Callers::new(
        &config,
        &names,
        files,
        running.map(|running| &running.callers),
    )?;
    warnings.extend(config.advice());
    let own = [
        ("server.tls".to_owned(), &config.server.tls),
        ("server.admin_tls".to_owned(), &config.server.admin_tls),
    ];
    let extra = config
        .listeners
        .iter()
        .enumerate()
        .map(|(index, listener)| (format!("listeners.{index}.tls"), &listener.tls));
    let acceptors = own.into_iter().chain(extra).map(|(key, certificate)| {
        certificate
            .as_ref()
            .map(|certificate| {
                server::acceptor(certificate, files).map_err(|error| Fault::at(&key, error))
            })
            .transpose()
    });
    let acceptors = acceptors.collect::<Result<_, _>>()?;
    let redis = config
        .store
        .as_ref()
        .map(|store| Redis::new(store, files))
        .transpose()
        .map_err(|fault| fault.under(&["store"]))?;
    let state_dir = if redis.is_some() {
        PathBuf::new()
    } else {
        state_dir(&config, files)?
    };
    Ok(CheckedConfig {
        config,
        upstreams,
        callers,
        acceptors,
        redis,
        state_dir,
        warnings,
        needs_restart: Vec::new(),
    })
}

fn state_dir(config: &Config, files: &Files) -> Result<PathBuf, Fault> {
    // systemd's `StateDirectory=` announces itself in this variable.
    let given = config
        .server
        .state_dir
        .as_ref()
        .map(|path| files.resolve(path))
        .or(std::env::var_os("STATE_DIRECTORY").map(PathBuf::from));
    let path = given.or_else(|| {
        Some(
            dirs::state_dir()
                .or_else(dirs::data_local_dir)?
                .join("sluicegate"),
        )
    });
    let path = path.ok_or(Fault::at(
        "server.state_dir",
        "this user has no home folder, so name one",
    ))?;
    let blocked = path
        .ancestors()
        .find(|ancestor| ancestor.exists())
        .is_some_and(|ancestor| !ancestor.is_dir());
    ensure(
        !blocked,
        "server.state_dir",
        "the state folder cannot be made, as a file is in its way",
    )
    .map(|()| path)
}

impl CheckedUpstream {
    fn new(
        name: &str,
        config: &config::Upstream,
        files: &mut Files,
    ) -> Result<CheckedUpstream, Fault> {
        let url = config.url.as_ref().ok_or(Fault::at(
            "url",
            "this is missing; give the API's address, such as \"https://api.example.com\"",
        ))?;
        let (origin, target) =
            Origin::parse(url, config.allow_http).map_err(|error| Fault::at("url", error))?;
        ensure(!target.contains('?'), "url", "this cannot have a query")?;
        let plan = AuthPlan::new(config, &origin.base).map_err(|fault| fault.under(&["auth"]))?;
        // With the base in `url` and again in every path, nothing would be found.
        let doubled = plan
            .auth
            .token_url
            .as_ref()
            .is_some_and(|path| path.starts_with(&format!("{}/", origin.base)));
        ensure(
            origin.base.is_empty() || !doubled,
            "url",
            "leave the path out: callers and the login both give whole paths",
        )?;
        crate::lists::validate(&config.lists).map_err(|fault| fault.under(&["lists"]))?;
        let transport =
            Transport::new(origin.clone(), &config.tls, config.connect_timeout.0, files)?;
        let mut login_transport = transport.clone();
        let token_url = plan.token_url(0);
        if plan.logs_in() && link::split_authority(&token_url).0.is_some() {
            let (other, _) = Origin::parse(&token_url, config.allow_http)
                .map_err(|error| Fault::at("auth.token_url", error))?;
            if !other.is_same_server(&origin) {
                // What is trusted for one host says nothing about another.
                let tls = plan
                    .auth
                    .tls
                    .clone()
                    .unwrap_or(if other.host == origin.host {
                        config.tls.clone()
                    } else {
                        Default::default()
                    });
                login_transport = Transport::new(other, &tls, config.connect_timeout.0, files)
                    .map_err(|fault| fault.under(&["auth"]))?;
            }
        }
        let mut headers = HeaderMap::new();
        for (name, text) in &config.headers {
            let header = name
                .parse::<HeaderName>()
                .ok()
                .zip(HeaderValue::try_from(text).ok());
            let framing = |name: &HeaderName| {
                matches!(
                    name.as_str(),
                    "host" | "content-length" | "transfer-encoding" | "connection"
                )
            };
            let unfit =
                Fault::at("", "this is not a header that can be set").under(&["headers", name]);
            let (name, value) = header.filter(|(name, _)| !framing(name)).ok_or(unfit)?;
            headers.insert(name, value);
        }
        let budget = &config.budget;
        let signals = budget
            .headers
            .iter()
            .flat_map(|names| [&names.limit, &names.remaining, &names.reset])
            .chain([&budget.retry_at_header]);
        ensure(
            signals
                .flatten()
                .all(|name| name.parse::<HeaderName>().is_ok()),
            "budget.headers",
            "one of these is not a header name",
        )?;
        let key_headers = config
            .cache
            .key_headers
            .iter()
            .map(|name| name.parse())
            .collect::<Result<_, _>>();
        Ok(CheckedUpstream {
            key_headers: key_headers
                .map_err(|_| Fault::at("cache.key_headers", "one of these is not a header name"))?,
            identity: name_of([&*origin.to_string(), &plan.account()]),
            name: name.to_owned(),
            config: config.clone(),
            auth: Arc::new(plan),
            transport,
            login_transport,
            headers,
        })
    }
}
