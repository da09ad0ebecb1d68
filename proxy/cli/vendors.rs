//! `sluicegate demo --vendors-only`: the stand-ins with no gateway, for a config of one's own.

use super::{Outcome, say};
use crate::sandbox::world::ACCOUNT;
use crate::sandbox::{Kind, Vendor, member, seats, sign_in};

const MEMBERS: u64 = 900;
const SEATED: u64 = 250;
/// A second application at 42, for a caller with its own account.
const SECOND_APPLICATION: &str = "seats-application";

const HEADING: &str = "\
# Stand-ins for the vendors are running on loopback. Ctrl-C stops them.
# Save these lines for --env-file, or source them in a shell.
# Give each upstream its `url` as below. Without one, a preset calls the real vendor.";

pub async fn serve() -> Outcome {
    let failed = |error| format!("cannot start a stand-in: {error}");
    let start = |kind| Vendor::start(kind).map_err(failed);
    let pam = Vendor::start_privileged_access().map_err(failed)?;
    let intra = start(Kind::Intra)?;
    let okta = start(Kind::Okta)?;
    let firewall = start(Kind::Firewall)?;
    let second_secret = prepare_for_recipes(&intra);
    let mut text = HEADING.to_owned();
    text += &section(
        "preset = \"42\", with url = \"${FT_URL}\"",
        &[
            ("FT_URL", &intra.url),
            ("FT_CLIENT_ID", ACCOUNT),
            ("FT_CLIENT_SECRET", &secret_of(&intra)),
            ("SEATS_CLIENT_ID", SECOND_APPLICATION),
            ("SEATS_CLIENT_SECRET", &second_secret),
        ],
    );
    text += &section(
        "preset = \"okta-asa\", with url = \"${ASA_URL}\"",
        &[
            ("ASA_URL", &okta.url),
            ("ASA_TEAM", "example"),
            ("ASA_KEY_ID", ACCOUNT),
            ("ASA_KEY_SECRET", &secret_of(&okta)),
        ],
    );
    text += &section(
        "preset = \"okta-pam\", with url = \"${PAM_URL}\"",
        &[
            ("PAM_URL", &pam.url),
            ("PAM_TEAM", "example"),
            ("PAM_KEY_ID", ACCOUNT),
            ("PAM_KEY_SECRET", &secret_of(&pam)),
        ],
    );
    text += &section(
        "preset = \"cisco-asa\", with url = \"${FW_URL}\", tls.pin_sha256 = \"${FW_PIN}\" and auth.username = \"${FW_USERNAME}\"",
        &[
            ("FW_URL", &firewall.url),
            ("FW_PIN", firewall.pin.as_deref().unwrap_or_default()),
            ("FW_USERNAME", ACCOUNT),
            ("FW_PASSWORD", &secret_of(&firewall)),
        ],
    );
    say(text);
    std::future::pending().await
}

/// Gives 42 what the recipes ask of it. Returns the second application's secret.
fn prepare_for_recipes(intra: &Vendor) -> String {
    let mut world = intra.world();
    world.hook = Some(sign_in::hook());
    let members = (1..=MEMBERS).rev().map(member).collect();
    world.lists.insert("/v2/campus/1/users".into(), members);
    seats::fill(&mut world, SEATED);
    world.register(SECOND_APPLICATION)
}

fn secret_of(vendor: &Vendor) -> String {
    vendor.world().secrets.first().cloned().unwrap_or_default()
}

fn section(comment: &str, variables: &[(&str, &str)]) -> String {
    let mut text = format!("\n\n# {comment}");
    for (name, value) in variables {
        text += &format!("\nexport {name}='{value}'");
    }
    text
}
