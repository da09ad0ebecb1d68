//! The real Rails and Doorkeeper site of `tests/rails/`, on a free port, for as long as a test holds it.

use super::{Ask, Running, in_project};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

pub const CLIENT_ID: &str = "rails-id";
pub const SECRET: &str = "rails-secret";

pub struct Rails {
    pub url: String,
    address: String,
    _process: Running,
    _folder: tempfile::TempDir,
}

impl Rails {
    pub async fn start() -> Rails {
        let folder = tempfile::tempdir().unwrap();
        let mut child = Command::new("puma")
            .args([
                "--bind",
                "tcp://127.0.0.1:0",
                "--threads",
                "1:1",
                "--environment",
                "production",
            ])
            .arg(in_project("tests/rails/config.ru"))
            .current_dir(folder.path())
            .stdout(Stdio::piped())
            .spawn()
            .expect("puma, which `make test` installs");
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let process = Running(child);
        let (found, address) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || {
            let mut lines = lines.map_while(Result::ok);
            let address =
                lines.find_map(|line| Some(line.split_once("Listening on http://")?.1.to_owned()));
            let _ = found.send(address);
            lines.for_each(drop);
        });
        let address = address.await.unwrap().expect("Rails did not start");
        Rails {
            url: format!("http://{address}"),
            address,
            _process: process,
            _folder: folder,
        }
    }

    /// The table that reaches it as `up` with the 42 preset. `more` continues the table.
    pub fn table(&self, secret: &str, more: &str) -> String {
        format!(
            "[upstreams.up]\npreset = '42'\nurl = '{}'\nbudget.limits = ['10000/h']\n\
             auth.client_id = '{CLIENT_ID}'\nauth.client_secret = '{secret}'\n{more}\n",
            self.url
        )
    }

    /// A request that does not pass the gateway.
    pub fn ask(&self, method: &str, target: &str) -> Ask {
        Ask::new(method, &self.address, target)
    }

    pub async fn change_secret(&self, secret: &str) {
        let target = format!("/control/secret?secret={secret}");
        self.ask("POST", &target).await.is(200);
    }
}
