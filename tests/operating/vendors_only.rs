//! `demo --vendors-only` stands in for the vendors of any config.

use crate::support::*;
use std::process::Stdio;

const KEY: &str = "the-key-of-the-portal";
const CONFIG: &str = "
[upstreams.intra]
preset = '42'
url = '${FT_URL}'
auth = { client_id = '${FT_CLIENT_ID}', client_secret = '${FT_CLIENT_SECRET}', sign_in = true }

[upstreams.okta]
preset = 'okta-asa'
url = '${ASA_URL}'
auth = { team = '${ASA_TEAM}', key_id = '${ASA_KEY_ID}', key_secret = '${ASA_KEY_SECRET}' }

[upstreams.pam]
preset = 'okta-pam'
url = '${PAM_URL}'
auth = { team = '${PAM_TEAM}', key_id = '${PAM_KEY_ID}', key_secret = '${PAM_KEY_SECRET}' }

[upstreams.firewall]
preset = 'cisco-asa'
url = '${FW_URL}'
tls.pin_sha256 = '${FW_PIN}'
auth = { username = '${FW_USERNAME}', password = '${FW_PASSWORD}' }

[callers.portal]
key = 'the-key-of-the-portal'
allow = ['GET intra/**', 'POST intra/oauth/token']

[callers.seats]
allow = ['GET intra/**']
accounts.intra = { client_id = '${SEATS_CLIENT_ID}', client_secret = '${SEATS_CLIENT_SECRET}' }
";

/// Leaves their variables in the file `env`.
async fn stand_ins(site: &Site) -> Running {
    let mut command = site.command(&["demo", "--vendors-only"]);
    command.stdout(Stdio::from(
        std::fs::File::create(site.path("env")).unwrap(),
    ));
    let running = Running(command.spawn().unwrap());
    until("the variables are printed", async || {
        let text = std::fs::read_to_string(site.path("env")).unwrap();
        text.contains("FW_PASSWORD") && text.ends_with('\n')
    })
    .await;
    running
}

#[tokio::test]
async fn its_variables_log_in_to_every_stand_in() {
    let site = Site::new(CONFIG);
    let _vendors = stand_ins(&site).await;
    let (passed, printed) = site.run(&["check", "--connect", "--env-file", "env"]).await;
    assert!(passed, "{printed}");
}

#[tokio::test]
async fn a_user_signs_in_at_its_42() {
    let site = Site::new(CONFIG);
    let _vendors = stand_ins(&site).await;
    let gateway = site
        .launch(site.command(&["run", "--env-file", "env"]))
        .await;
    let back = "redirect_uri=http://127.0.0.1/back";
    let sent_on = gateway
        .get(&format!(
            "/intra/oauth/authorize?client_id=portal&response_type=code&{back}"
        ))
        .await;
    let page = url::Url::parse(&sent_on.header("location")).unwrap();
    let sent_back = Ask::new("GET", page.authority(), &page[url::Position::BeforePath..]).await;
    let code = sent_back
        .is(302)
        .header("location")
        .split_once('?')
        .unwrap()
        .1
        .to_owned();
    let grant =
        format!("grant_type=authorization_code&{code}&{back}&client_id=portal&client_secret={KEY}");
    let tokens = gateway
        .ask("POST", "/intra/oauth/token")
        .body("application/x-www-form-urlencoded", grant)
        .await;
    let token = tokens.is(200).json()["access_token"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(
        gateway.get("/intra/v2/me").key(&token).await.json()["login"],
        "user7"
    );
    gateway.get("/intra/v2/users/1").key(&token).await.is(200);
}
