//! Everything that can go wrong with a config, done before anything is changed or bound.
//! `check`, start-up and reload all come through here.

use super::budget_plan::BudgetPlan;
use super::checked_accounts;
use super::checked_upstream::CheckedUpstream;
use crate::callers::Callers;
use crate::config::{self, Config, Fault, Faults, Files, Loaded, ensure};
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
        CheckedConfig::from_loaded(config::load_readable(path, files)?, files, running)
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
            unreadable,
        } = loaded;
        let needs_restart = running.map_or(Vec::new(), |running| {
            restore_bound_values(&mut config, &running.config)
        });
        let explain = |faults| source.explain_all(&unreadable.together_with(faults, &source));
        let mut checked = build(config, &skipped, files, running).map_err(explain)?;
        if !unreadable.faults.is_empty() {
            return Err(source.explain_all(&unreadable.faults));
        }
        for Fault { key, message, .. } in &source.warnings {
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
fn restore_bound_values(new: &mut Config, old: &Config) -> Vec<&'static str> {
    /// Returns `key` if its value was changed.
    fn restore<T: Clone + PartialEq>(
        key: &'static str,
        new: &mut T,
        old: &T,
    ) -> Option<&'static str> {
        if new == old {
            return None;
        }
        new.clone_from(old);
        Some(key)
    }
    let server = &mut new.server;
    let running = &old.server;
    let same_ports = new
        .listeners
        .iter()
        .map(|port| port.listen)
        .eq(old.listeners.iter().map(|port| port.listen));
    let keys = [
        restore("server.listen", &mut server.listen, &running.listen),
        restore("server.admin", &mut server.admin, &running.admin),
        restore(
            "server.state_dir",
            &mut server.state_dir,
            &running.state_dir,
        ),
        restore(
            "server.lists_on_disk",
            &mut server.lists_on_disk,
            &running.lists_on_disk,
        ),
        restore("server.threads", &mut server.threads, &running.threads),
        restore(
            "server.log_format",
            &mut server.log_format,
            &running.log_format,
        ),
        restore(
            "server.cache_size",
            &mut server.cache_size,
            &running.cache_size,
        ),
        restore("store", &mut new.store, &old.store),
        if same_ports {
            None
        } else {
            restore("listeners", &mut new.listeners, &old.listeners)
        },
    ];
    keys.into_iter().flatten().collect()
}

/// Runs every check that its inputs allow, whatever the others found.
fn build(
    mut config: Config,
    skipped: &[(String, Vec<String>)],
    files: &mut Files,
    running: Option<&Snapshot>,
) -> Result<CheckedConfig, Faults> {
    let mut faults = Faults::default();
    faults.record(config.validate());
    let mut warnings = Vec::new();
    for (name, unset) in skipped {
        let unset = unset.join(", ");
        warnings.push(format!(
            "upstream `{name}` is left out; to use it, set {unset}"
        ));
    }
    for (name, table) in &mut config.upstreams {
        for path in table.drop_forbidden_keeps() {
            warnings.push(format!("upstreams.{name}: `{path}` is not kept, since a route says that it writes or is never cached; remove it from `keep`"));
        }
    }

    let own_certificates = loops::own_certificates(&config, files);
    let mut upstreams = Vec::new();
    for (name, table) in &config.upstreams {
        let upstream = CheckedUpstream::new(name, table, &own_certificates, files);
        upstreams.extend(faults.record_under(&["upstreams", name], upstream));
    }
    let names: Vec<&str> = config
        .upstreams
        .keys()
        .chain(skipped.iter().map(|(name, _)| name))
        .map(String::as_str)
        .collect();
    let accounts = checked_accounts::check_all(
        &config,
        &names,
        &upstreams,
        &own_certificates,
        files,
        &mut faults,
    );
    upstreams.extend(accounts);
    faults.record(check_refresh_tokens(&upstreams));

    let callers = faults.record(Callers::new(
        &config,
        &names,
        &checked_accounts::for_callers(&upstreams),
        files,
        running.map(|running| &running.callers),
    ));
    let acceptors = acceptors(&config, files, &mut faults);
    let mut redis = None;
    let mut state_dir = PathBuf::new();
    match &config.store {
        Some(store) => redis = faults.record_under(&["store"], Redis::new(store, files)),
        None => {
            state_dir = faults
                .record(find_state_dir(&config, files))
                .unwrap_or_default()
        }
    }
    let callers = faults.or_value(callers)?;

    for upstream in &mut upstreams {
        upstream.has_transparent_caller = callers.is_any_transparent_at(&upstream.name);
    }
    warnings.extend(config.advice());
    for upstream in upstreams.iter().filter(|upstream| upstream.owner.is_none()) {
        warnings.extend(callers.shared_sign_in_warning(&upstream.name, &upstream.auth));
    }
    let budgets = BudgetPlan::for_all(&upstreams, &mut warnings);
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

/// One for each listener, which is `None` where it has no certificate.
fn acceptors(config: &Config, files: &mut Files, faults: &mut Faults) -> Vec<Option<TlsAcceptor>> {
    let mut certificates = vec![
        ("server.tls".to_owned(), &config.server.tls),
        ("server.admin_tls".to_owned(), &config.server.admin_tls),
    ];
    for (index, listener) in config.listeners.iter().enumerate() {
        certificates.push((format!("listeners.{index}.tls"), &listener.tls));
    }
    let acceptors = certificates.into_iter().map(|(key, certificate)| {
        let acceptor = server::acceptor(certificate.as_ref()?, files);
        faults.record(acceptor.map_err(|error| Fault::at(&key, error)))
    });
    acceptors.collect()
}

/// Two logins that began with one refresh token would each spend it.
fn check_refresh_tokens(upstreams: &[CheckedUpstream]) -> Result<(), Faults> {
    let mut faults = Faults::default();
    for (index, upstream) in upstreams.iter().enumerate() {
        let token = &upstream.auth.auth.refresh_token;
        if token.is_none() {
            continue;
        }
        let rival = upstreams[..index].iter().find(|other| {
            let is_same_login = other.identity == upstream.identity
                && other.auth.settings_hash == upstream.auth.settings_hash;
            other.auth.auth.refresh_token == *token && !is_same_login
        });
        if let Some(rival) = rival {
            let message = format!(
                "`{}` has this token too, with another URL or login, so it would be used twice; give each its own",
                rival.label
            );
            let fault = Fault::at("refresh_token", message);
            faults.add(match &upstream.owner {
                Some(caller) => fault.under(&["callers", caller, "accounts", &upstream.name]),
                None => fault.under(&["upstreams", &upstream.name, "auth"]),
            });
        }
    }
    faults.into_result()
}

fn find_state_dir(config: &Config, files: &Files) -> Result<PathBuf, Fault> {
    let path = match &config.server.state_dir {
        Some(path) => files.resolve(path),
        None => default_state_dir().ok_or(Fault::at(
            "server.state_dir",
            "this user has no home folder, so name one",
        ))?,
    };
    let nearest = path.ancestors().find(|ancestor| ancestor.exists());
    ensure(
        nearest.is_none_or(Path::is_dir),
        "server.state_dir",
        "the state folder cannot be made, as a file is in its way",
    )?;
    Ok(path)
}

fn default_state_dir() -> Option<PathBuf> {
    // systemd's `StateDirectory=` announces itself in this variable.
    if let Some(path) = std::env::var_os("STATE_DIRECTORY") {
        return Some(path.into());
    }
    let folder = dirs::state_dir().or_else(dirs::data_local_dir)?;
    Some(folder.join("sluicegate"))
}
