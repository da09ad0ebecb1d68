//! Everything that can go wrong with a config, done before anything is changed or bound.
//! `check`, start-up and reload all come through here.

use super::budget_plan::BudgetPlan;
use super::checked_accounts;
use super::checked_upstream::CheckedUpstream;
use crate::callers::{self, Callers};
use crate::config::{self, Config, Fault, Files, Loaded, ensure};
use crate::fleet::Redis;
use crate::server;
use crate::snapshot::Snapshot;
use crate::transport::loops;
use std::path::{Path, PathBuf};
use tokio_rustls::TlsAcceptor;

pub struct CheckedConfig {
    pub config: Config,
    /// The config's upstreams, and after them callers' own accounts.
    pub upstreams: Vec<CheckedUpstream>,
    /// One for each of `upstreams`.
    pub budgets: Vec<BudgetPlan>,
    pub callers: Callers,
    /// For the main listener, the admin listener, and then each of `listeners`.
    pub acceptors: Vec<Option<TlsAcceptor>>,
    pub redis: Option<Redis>,
    pub state_dir: PathBuf,
    pub warnings: Vec<String>,
    /// Keys that were changed but keep their running value until a restart.
    pub needs_restart: Vec<&'static str>,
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
        let mut checked = build(config, &skipped, files, running)
            .map_err(|faults| source.explain_all(&faults))?;
        for Fault { key, message } in &source.warnings {
            checked
                .warnings
                .push(format!("{}: {message}", key.join(".")));
        }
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
        keep(
            "server.lists_on_disk",
            &mut server.lists_on_disk,
            &running.lists_on_disk,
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
    mut config: Config,
    skipped: &[(String, Vec<String>)],
    files: &mut Files,
    running: Option<&Snapshot>,
) -> Result<CheckedConfig, Vec<Fault>> {
    let mut faults = config.faults();
    let mut warnings: Vec<String> = skipped
        .iter()
        .map(|(name, unset)| {
            format!(
                "upstream `{name}` is left out; to use it, set {}",
                unset.join(", ")
            )
        })
        .collect();
    for (name, table) in &mut config.upstreams {
        for path in table.drop_forbidden_keeps() {
            warnings.push(format!("upstreams.{name}: `{path}` is not kept, since a route says that it writes or is never cached; remove it from `keep`"));
        }
    }
    let own_certificates = loops::own_certificates(&config, files);
    let mut upstreams = Vec::new();
    for (name, table) in &config.upstreams {
        match CheckedUpstream::new(name, table, &own_certificates, files) {
            Ok(upstream) => upstreams.push(upstream),
            Err(fault) => faults.push(fault.under(&["upstreams", name])),
        }
    }
    let names: Vec<&str> = config
        .upstreams
        .keys()
        .chain(skipped.iter().map(|(name, _)| name))
        .map(String::as_str)
        .collect();
    faults.extend(callers::faults_in_rules(&config, &names));
    // What follows is built on the upstreams and the rules.
    if !faults.is_empty() {
        return Err(faults);
    }
    upstreams.extend(checked_accounts::check_all(
        &config,
        &names,
        &own_certificates,
        files,
    )?);
    check_refresh_tokens(&upstreams)?;
    let callers = Callers::new(
        &config,
        &names,
        &checked_accounts::for_callers(&upstreams),
        files,
        running.map(|running| &running.callers),
    )?;
    for upstream in &mut upstreams {
        upstream.has_transparent_caller = callers.is_any_transparent_at(&upstream.name);
    }
    warnings.extend(config.advice());
    for upstream in upstreams.iter().filter(|upstream| upstream.owner.is_none()) {
        warnings.extend(callers.shared_sign_in_warning(&upstream.name, &upstream.auth));
    }
    let budgets = BudgetPlan::for_all(&upstreams, &mut warnings);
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
    let acceptors = acceptors.collect::<Result<_, Fault>>()?;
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
        budgets,
        callers,
        acceptors,
        redis,
        state_dir,
        warnings,
        needs_restart: Vec::new(),
    })
}

/// Two logins that began with one refresh token would each spend it.
fn check_refresh_tokens(upstreams: &[CheckedUpstream]) -> Result<(), Fault> {
    for (at, upstream) in upstreams.iter().enumerate() {
        let token = &upstream.auth.auth.refresh_token;
        let rival = upstreams[..at].iter().find(|other| {
            let is_same_login =
                other.identity == upstream.identity && other.auth.asked == upstream.auth.asked;
            token.is_some() && other.auth.auth.refresh_token == *token && !is_same_login
        });
        if let Some(rival) = rival {
            let message = format!(
                "`{}` has this token too, with another URL or login, so it would be used twice; give each its own",
                rival.label
            );
            let fault = Fault::at("refresh_token", message);
            return Err(match &upstream.owner {
                Some(caller) => fault.under(&["callers", caller, "accounts", &upstream.name]),
                None => fault.under(&["upstreams", &upstream.name, "auth"]),
            });
        }
    }
    Ok(())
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
