//! Where an upstream is.

use crate::message::link::split_authority;
use http::HeaderValue;
use url::{Host, Url};

#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    pub tls: bool,
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: u16,
    /// The value of `Host`, which leaves out the usual port.
    pub authority: HeaderValue,
    /// The URL's path without a final slash, which goes before every request's.
    pub base: String,
    loopback: bool,
}

impl Origin {
    /// Also returns the URL's path and query as written.
    pub fn parse(text: &str, allow_http: bool) -> Result<(Origin, String), &'static str> {
        let shape = "expected a URL that starts with https://, such as \"https://api.example.com\"";
        let url = Url::parse(text.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or(shape)?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("a URL cannot hold credentials; put them under `auth`");
        }
        let (host, loopback) = match url.host().ok_or(shape)? {
            Host::Domain(name) => (name.to_owned(), name == "localhost"),
            Host::Ipv4(ip) => (ip.to_string(), ip.is_loopback()),
            Host::Ipv6(ip) => (ip.to_string(), ip.to_canonical().is_loopback()),
        };
        let origin = Origin {
            tls: url.scheme() == "https",
            host,
            port: url.port_or_known_default().ok_or(shape)?,
            authority: url[url::Position::BeforeHost..url::Position::AfterPort]
                .parse()
                .map_err(|_| shape)?,
            base: url.path().trim_end_matches('/').to_owned(),
            loopback,
        };
        if !origin.tls && !origin.loopback && !allow_http {
            return Err(
                "plain http:// would send credentials in the clear; use https://, or set `allow_http = true` on the upstream",
            );
        }
        Ok((
            origin,
            url[url::Position::BeforePath..url::Position::AfterQuery].to_owned(),
        ))
    }

    /// Host and port, even if the port is the scheme's usual one.
    pub fn address(&self) -> String {
        let Origin { host, port, .. } = self;
        if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        }
    }

    pub fn is_same_server(&self, other: &Origin) -> bool {
        (self.tls, &self.host, self.port) == (other.tls, &other.host, other.port)
    }

    /// If `reference` is an absolute URL or path within this upstream, its part after the base.
    /// The scheme is not compared: some vendors write `http://` in links that work only over TLS.
    pub fn within<'a>(&self, reference: &'a str) -> Option<&'a str> {
        let (authority, path) = split_authority(reference);
        let ours = self.authority.to_str().ok()?;
        let is_ours = match authority {
            Some(given) => without_usual_port(given).eq_ignore_ascii_case(ours),
            None => path.starts_with('/'),
        };
        let rest = path.strip_prefix(&self.base)?;
        // The base `/api` does not hold `/api2`.
        let ends_segment = rest.is_empty() || rest.starts_with(['/', '?', '#']);
        if is_ours && ends_segment {
            Some(rest)
        } else {
            None
        }
    }
}

fn without_usual_port(authority: &str) -> &str {
    authority
        .strip_suffix(":443")
        .or(authority.strip_suffix(":80"))
        .unwrap_or(authority)
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let scheme = if self.tls { "https" } else { "http" };
        write!(
            f,
            "{scheme}://{}{}",
            self.authority.to_str().unwrap_or_default(),
            self.base
        )
    }
}
