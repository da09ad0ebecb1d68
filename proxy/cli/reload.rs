//! `sluicegate reload`: asks the running gateway, and waits for what comes of it.

use super::{ConfigFile, Outcome, block_on, say};
use crate::admin::Reloaded;
use crate::clock::SECOND;
use crate::config::{self, Address, Files, OneOrMany, Secret};
use crate::message::{Call, Purpose, value};
use crate::transport::{DialSettings, Failure, Origin, Transport, fingerprint, read_identity};
use http::{Method, StatusCode, header};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER: usize = 1 << 20;
/// The gateway takes a new admin key or certificate by itself within about a second. So a refusal is tried again.
const TRIES: u32 = 6;

#[derive(clap::Args)]
pub struct ReloadOptions {
    #[command(flatten)]
    file: ConfigFile,
    /// Ask this address in plain HTTP, without reading the config. Any key is taken from SLUICEGATE_ADMIN_KEY
    #[arg(long, value_name = "ADDRESS")]
    admin: Option<Address>,
}

pub fn reload(options: &ReloadOptions) -> Outcome {
    let mut files = options.file.files()?;
    let server = match options.admin {
        Some(admin) => config::Server {
            admin,
            admin_key: key_from_variable(&files),
            ..config::Server::default()
        },
        None => {
            config::load(&options.file.config, &mut files)?
                .config
                .server
        }
    };
    let transport = transport_to(&server, &mut files)?;
    let mut call = Call::new(Method::POST, "/reload", Purpose::Request);
    if let Some(key) = &server.admin_key {
        let bearer = value(format!("Bearer {}", key.expose().trim()));
        call.headers.insert(header::AUTHORIZATION, bearer);
    }
    block_on(async {
        let answer = ask_until_accepted(&transport, &call).await;
        let (status, body) = answer.map_err(|failure| unanswered(&failure, transport.origin()))?;
        report(status, &body)
    })
}

fn key_from_variable(files: &Files) -> Option<Secret> {
    files
        .variable("SLUICEGATE_ADMIN_KEY")?
        .to_str()?
        .parse()
        .ok()
}

/// With `admin_tls`, it trusts that certificate alone, whichever names it has.
fn transport_to(server: &config::Server, files: &mut Files) -> Result<Arc<Transport>, String> {
    let mut address = server.admin.0;
    if address.ip().is_unspecified() {
        address.set_ip(match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    let mut tls = config::Tls::default();
    let mut scheme = "http";
    if let Some(certificate) = &server.admin_tls {
        let identity = read_identity(&certificate.cert, &certificate.key, files)
            .map_err(|error| format!("server.admin_tls: {error}"))?;
        let pin = identity.cert.first().map(|leaf| fingerprint(leaf));
        tls.pin_sha256 = Some(OneOrMany::One(pin.unwrap_or_default()));
        scheme = "https";
    }
    let (origin, _) = Origin::parse(&format!("{scheme}://{address}"), true)?;
    let settings = DialSettings {
        tls: &tls,
        proxy: None,
        timeout: TIMEOUT,
        retries: 0,
        own_certificates: &[],
    };
    Transport::new(origin, settings, files).map_err(|faults| faults.messages())
}

async fn ask_until_accepted(
    transport: &Arc<Transport>,
    call: &Call,
) -> Result<(StatusCode, Vec<u8>), Failure> {
    for _ in 1..TRIES {
        match ask(transport, call).await {
            Ok((StatusCode::UNAUTHORIZED, _)) | Err(Failure::PinChanged(_)) => {
                tokio::time::sleep(SECOND / 2).await;
            }
            answer => return answer,
        }
    }
    ask(transport, call).await
}

async fn ask(transport: &Arc<Transport>, call: &Call) -> Result<(StatusCode, Vec<u8>), Failure> {
    let mut connection = transport.connect(true, false).await?;
    let written = connection
        .write(call, call.headers.iter().collect(), TIMEOUT)
        .await;
    let mut incoming = connection.read(call, written, TIMEOUT).await?;
    let mut body = Vec::new();
    while body.len() < MAX_ANSWER
        && let Some(chunk) = incoming.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok((incoming.status, body))
}

/// The transport's own messages speak of a vendor.
fn unanswered(failure: &Failure, origin: &Origin) -> String {
    let cause = match failure {
        Failure::Connect { cause, .. } => cause,
        Failure::PinChanged(_) => "its certificate is not the one in server.admin_tls",
        Failure::Timeout(_) => "timed out",
        _ => "the connection failed",
    };
    format!(
        "no answer from the gateway at {origin} ({cause}); check that it runs, or give its address with --admin"
    )
}

fn report(status: StatusCode, body: &[u8]) -> Outcome {
    let Ok(Reloaded {
        needs_restart,
        changed,
        config,
        ..
    }) = serde_json::from_slice(body)
    else {
        let problem: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
        return Err(match problem["detail"].as_str() {
            Some(detail) => detail.to_owned(),
            None => format!("the answer ({status}) is not that of this version's admin listener"),
        });
    };
    if changed {
        say(format!("Reloaded. The config is now {}.", config.hash));
    } else {
        // The gateway watches its files, and so has often been quicker.
        say(format!(
            "Reloaded. The config {} has been in force since {}.",
            config.hash, config.loaded_at
        ));
    }
    for (label, names) in [
        ("Changed keys", config.changed_keys),
        ("Changed files", config.changed_files),
        ("These need a restart", needs_restart),
    ] {
        if !names.is_empty() {
            say(format!("{label}: {}", names.join(", ")));
        }
    }
    Ok(())
}
