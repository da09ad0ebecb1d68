//! The real Django site of `tests/django/`, on a free port, for as long as a test holds it.

use super::{Ask, Running, Value, in_project, tool};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

pub struct Django {
    pub url: String,
    address: String,
    _process: Running,
    _folder: tempfile::TempDir,
}

impl Django {
    /// With no rows.
    pub async fn start() -> Django {
        let folder = tempfile::tempdir().unwrap();
        let mut child = Command::new(tool("venv/bin/python"))
            .arg(in_project("tests/django/serve.py"))
            .arg(folder.path().join("site.sqlite"))
            .stdout(Stdio::piped())
            .spawn()
            .expect("the Python that `make test` sets up");
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let process = Running(child);
        let first = tokio::task::spawn_blocking(move || lines.next()).await;
        let port = first.unwrap().expect("Django did not start").unwrap();
        Django {
            url: format!("http://127.0.0.1:{port}"),
            address: format!("127.0.0.1:{port}"),
            _process: process,
            _folder: folder,
        }
    }

    /// The lines of an upstream's table that log in with client credentials.
    pub fn auth(&self) -> &'static str {
        "auth.token_url = '/o/token/'\nauth.client_id = 'service-id'\nauth.client_secret = 'service-secret'\n"
    }

    /// The same for the application that signs in the users `alice` and `bob`.
    pub fn sign_in_auth(&self) -> &'static str {
        "auth.token_url = '/o/token/'\nauth.client_id = 'sign-in-id'\nauth.client_secret = 'sign-in-secret'\n"
    }

    /// The table that reaches it as `up`, with client credentials. `more` continues the table.
    pub fn table(&self, more: &str) -> String {
        let url = &self.url;
        format!("[upstreams.up]\nurl = '{url}'\n{}{more}\n", self.auth())
    }

    /// A request that does not pass the gateway.
    pub fn ask(&self, method: &str, target: &str) -> Ask {
        Ask::new(method, &self.address, target)
    }

    /// Leaves the rows 1 to `rows`. Row N is `{"id": N, "name": "thing-N", "count": 7 * N}`.
    pub async fn reset(&self, rows: u64) {
        let target = format!("/control/reset/{rows}");
        self.ask("POST", &target).await.is(204);
    }

    /// Every row, straight from the database.
    pub async fn rows(&self) -> Vec<Value> {
        self.ask("GET", "/control/rows").await.items()
    }

    /// Has row `id` deleted just before the next request for any page but a list's first is served.
    pub async fn delete_before_later_page(&self, id: u64) {
        let target = format!("/control/delete-before-later-page/{id}");
        self.ask("POST", &target).await.is(204);
    }
}
