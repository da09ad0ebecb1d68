//! The programs under test. Each has one worker a core, keeps connections alive on both sides, and logs nothing unless asked.

use crate::support::gateway::BINARY;
use crate::support::redis::free_port;
use crate::support::{Running, Site, until};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

pub struct Peer {
    pub name: String,
    pub address: String,
    pub process: Running,
    /// A request header that it needs.
    pub header: Option<String>,
    pub site: Site,
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = Command::new("sh")
            .args(["-c", &format!("kill -KILL -{}", self.process.0.id())])
            .status();
    }
}

/// `ADDRESS` and `FOLDER` are filled in, in both `config` and `command`.
async fn start(name: &str, cores: &str, site: Site, config: &str, command: &str) -> Peer {
    let address = format!("127.0.0.1:{}", free_port());
    let fill = |text: &str| {
        text.replace("ADDRESS", &address)
            .replace("FOLDER", site.path(".").to_str().unwrap())
    };
    site.write("config", fill(config));
    let log = std::fs::OpenOptions::new()
        .create(true)
        .append(true)
        .open(site.path("log"))
        .unwrap();
    let mut process = Command::new("taskset");
    process
        .args(["-c", cores])
        .args(command.split(' ').map(fill))
        .process_group(0)
        .stdout(Stdio::null())
        .stderr(log);
    let mut process = Running(process.spawn().unwrap());
    until(&format!("{name} is up"), async || {
        assert!(
            process.0.try_wait().unwrap().is_none(),
            "{}",
            std::fs::read_to_string(site.path("log")).unwrap()
        );
        std::net::TcpStream::connect(&address).is_ok()
    })
    .await;
    Peer {
        name: name.to_owned(),
        address,
        process,
        header: None,
        site,
    }
}

/// `config` continues `[server]`.
pub async fn sluicegate(name: &str, cores: &str, config: &str) -> Peer {
    let config = format!(
        "[server]\nlisten = 'ADDRESS'\nadmin = '127.0.0.1:0'\nstate_dir = 'state'\n{config}"
    );
    start(
        name,
        cores,
        Site::new(""),
        &config,
        &format!("{BINARY} run --config FOLDER/config"),
    )
    .await
}

pub async fn nginx(name: &str, cores: &str, http: &str) -> Peer {
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path FOLDER/{kind};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; user root; pid FOLDER/pid; error_log stderr crit; events {{ worker_connections 16384; }}
         http {{ {paths} access_log off; sendfile on; keepalive_requests 100000000; open_file_cache max=100;
         proxy_http_version 1.1; {http} }}"
    );
    start(
        name,
        cores,
        Site::new(""),
        &config,
        "nginx -e stderr -c FOLDER/config",
    )
    .await
}

/// Serves `/up/1k`, `/up/16k` and `/up/64k`, which may be cached, `/up/pass`, which may not, and a gigabyte at `/up/huge`.
pub async fn origin(cores: &str) -> Peer {
    let pass = format!(
        "location = /up/pass {{ add_header Cache-Control no-store; return 200 '{}'; }}",
        "x".repeat(1024)
    );
    let server = format!(
        "server {{ listen ADDRESS; {pass} location /up/ {{ alias FOLDER/; gzip_static on; add_header Cache-Control max-age=3600; }} }}"
    );
    let origin = nginx("origin", cores, &server).await;
    for size in [1, 16, 64] {
        origin
            .site
            .write(&format!("{size}k"), vec![b'x'; size << 10]);
    }
    std::fs::File::create(origin.site.path("huge"))
        .unwrap()
        .set_len(1 << 30)
        .unwrap();
    origin
}

/// On core 0, with or without its cache, which has an entry for each coding.
pub async fn nginx_proxy(origin: &str, cache: bool) -> Peer {
    let caching = if cache {
        "proxy_cache all; proxy_cache_key $request_uri$http_accept_encoding;"
    } else {
        ""
    };
    let http = format!(
        "proxy_cache_path FOLDER/cache keys_zone=all:8m; upstream origin {{ server {origin}; keepalive 128; keepalive_requests 100000000; }}
         server {{ listen ADDRESS; location / {{ proxy_pass http://origin; proxy_set_header Connection ''; {caching} }} }}"
    );
    nginx("nginx", "0", &http).await
}

/// The three general proxies on core 0, with or without their caches.
pub async fn proxies(origin: &str, cache: bool) -> Vec<Peer> {
    let only = |text: &'static str| if cache { text } else { "" };
    let for_haproxy = format!(
        "global\n nbthread 1\n maxconn 1000\ndefaults\n mode http\n timeout client 60s\n timeout server 60s\n timeout connect 5s\n\
         cache all\n total-max-size 64\n max-object-size 1000000\n max-age 3600\n\
         listen all\n bind ADDRESS\n http-reuse always\n{} server origin {origin}\n",
        only(" http-request cache-use all\n http-response cache-store all\n")
    );
    let passing = if cache {
        ""
    } else {
        "sub vcl_recv { return (pass); }"
    };
    let for_varnish = format!("vcl 4.1; backend origin {{ .host = \"{origin}\"; }} {passing}\n");
    let varnishd = "varnishd -F -j none -n FOLDER/work -f FOLDER/config -a ADDRESS -T none -s malloc,64m -p thread_pools=1";
    vec![
        nginx_proxy(origin, cache).await,
        start(
            "HAProxy",
            "0",
            Site::new(""),
            &for_haproxy,
            "haproxy -db -f FOLDER/config",
        )
        .await,
        start("Varnish", "0", Site::new(""), &for_varnish, varnishd).await,
    ]
}
