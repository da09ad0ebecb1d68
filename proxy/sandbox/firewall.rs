//! Stands in for the REST agent of a Cisco ASA.

use super::exchange::{add, answer, json_answer};
use super::{Answer, Asked, World, firewall_cli};
use http::Method;
use serde_json::{Value, json};

const MAX_SESSIONS: usize = 25;
/// Bad passwords in a row that lock the account for good.
const LOCKOUT: u32 = 5;

pub fn lists() -> Vec<(&'static str, Vec<Value>)> {
    let object =
        |name: String| json!({ "kind": "object#NetworkObj", "objectId": name, "name": name });
    let names = (1..=248)
        .map(|n| format!("host-{n}"))
        .chain(["Lab Printers".into(), "10.0.0.0/24".into()]);
    // Monitoring items have no id, and two of them can be equal.
    let arp = |n: u64| json!({ "interface": "inside", "ipAddress": format!("192.0.2.{}", n / 2), "macAddress": format!("0200.0000.{:04x}", n / 2) });
    let interface = |n: u64| {
        let address = json!({ "ip": { "value": format!("198.51.{n}.1") }, "netMask": { "value": "255.255.255.0" } });
        json!({
            "kind": "object#GigabitInterface",
            "objectId": format!("GigabitEthernet0_API_SLASH_{n}"),
            "hardwareID": format!("GigabitEthernet0/{n}"),
            "interfaceDesc": "",
            "shutdown": false,
            "ipAddress": address,
            "ipv6Info": { "ipv6Addresses": [] },
        })
    };
    vec![
        ("/api/interfaces/physical", (0..8).map(interface).collect()),
        ("/api/interfaces/vlan", Vec::new()),
        ("/api/interfaces/redundant", Vec::new()),
        ("/api/interfaces/portchannel", Vec::new()),
        ("/api/objects/networkobjects", names.map(object).collect()),
        ("/api/monitoring/arp", (1..=130).map(arp).collect()),
    ]
}

fn error(status: u16, code: &str) -> Answer {
    json_answer(
        status,
        &json!({ "messages": [{ "level": "Error", "code": code }] }),
    )
}

fn has_password(world: &mut World, asked: &Asked) -> bool {
    let Some((user, password)) = asked.basic() else {
        return false;
    };
    let right = world.accepts(&user, &password) && world.bad_passwords < LOCKOUT;
    world.bad_passwords = if right { 0 } else { world.bad_passwords + 1 };
    right
}

pub fn handle(world: &mut World, asked: &Asked) -> Answer {
    let mut reply = serve(world, asked);
    add(
        &mut reply,
        "vary",
        "Accept-Charset, Accept-Encoding, Accept-Language, Accept",
    );
    reply
}

fn serve(world: &mut World, asked: &Asked) -> Answer {
    if asked.header("user-agent") != "REST API Agent"
        || asked.header("accept") != "application/json"
    {
        return answer(400, "text/html", "<html>Bad Request</html>");
    }
    if asked.path().contains("%25") {
        return error(400, "DOUBLE-ENCODING");
    }
    if let Some(rest) = asked.path().strip_prefix("/api/tokenservices") {
        return sessions(world, asked, rest.trim_start_matches('/'));
    }
    let admitted = match asked.header("x-auth-token") {
        "" => has_password(world, asked),
        token => world.tokens.contains_key(token),
    };
    if !admitted || world.is_forbidden(asked) {
        return answer(401, "", "");
    }
    let list = world.lists.get(asked.path());
    let known =
        |name: &str| name == "context" || (list.is_some() && matches!(name, "offset" | "limit"));
    if !asked.query().iter().all(|(name, _)| known(name)) {
        return error(400, "INVALID-PARAMETER");
    }
    match (&asked.method, asked.path(), list) {
        (&Method::GET | &Method::HEAD, _, Some(items)) => page(world, items, asked),
        (&Method::GET, "/api/monitoring/serialnumber", _) => json_answer(
            200,
            &json!({ "kind": "object#QuerySerialNumber", "serialNumber": "STANDIN0001" }),
        ),
        (&Method::GET, "/api/monitoring/device/components/version", _) => json_answer(
            200,
            &json!({ "kind": "object#Version", "asaVersion": "9.8(4)", "deviceType": "ASAv", "upTimeinSeconds": 86_400 }),
        ),
        (&Method::POST, "/api/cli" | "/api/cli/", _) => match firewall_cli::run(world, asked) {
            Ok(body) => json_answer(200, &body),
            Err((status, code)) => error(status, code),
        },
        (&Method::POST, "/api" | "/api/commands/writemem" | "/api/backup", _) => {
            world.seen.writes += 1;
            json_answer(200, &json!({ "response": [""] }))
        }
        (&Method::POST, path, Some(_)) => {
            let Some((mut item, serial)) = world.create(asked) else {
                return error(400, "INVALID-INPUT");
            };
            let id = item["name"]
                .as_str()
                .map_or(serial.to_string(), str::to_owned);
            let mut reply = answer(201, "", "");
            add(
                &mut reply,
                "location",
                format!("{}{path}/{}", world.url, id.replace(' ', "%20")),
            );
            item["objectId"] = id.into();
            world.lists.entry(path.to_owned()).or_default().push(item);
            reply
        }
        _ => world
            .item(asked, "objectId")
            .unwrap_or_else(|| error(404, "RESOURCE-NOT-FOUND")),
    }
}

fn sessions(world: &mut World, asked: &Asked, token: &str) -> Answer {
    if !has_password(world, asked) {
        return answer(401, "", "");
    }
    match (&asked.method, token) {
        (&Method::POST, "") if world.tokens.len() >= MAX_SESSIONS => answer(503, "", ""),
        (&Method::POST, "") if asked.body.is_empty() => {
            world.seen.logins += 1;
            let mut reply = answer(204, "", "");
            add(
                &mut reply,
                "x-auth-token",
                world.issue(
                    format!("{:06X}@4096@{:032X}", fastrand::u16(..), fastrand::u128(..)),
                    asked.at,
                ),
            );
            reply
        }
        (&Method::DELETE, token)
            if percent_encoding::percent_decode_str(token).decode_utf8_lossy()
                == asked.header("x-auth-token") =>
        {
            let ended = world.tokens.remove(asked.header("x-auth-token")).is_some();
            world.seen.logouts += usize::from(ended);
            answer(if ended { 204 } else { 401 }, "", "")
        }
        _ => error(400, "INVALID-INPUT"),
    }
}

fn page(world: &World, items: &[Value], asked: &Asked) -> Answer {
    let offset = asked.number("offset").unwrap_or(0);
    let limit = asked.number("limit").unwrap_or(100).min(world.max_page);
    let shown: Vec<&Value> = items.iter().skip(offset).take(limit).collect();
    let range = json!({ "offset": offset, "limit": shown.len(), "total": items.len() });
    let link = format!("{}{}", world.url, asked.path());
    json_answer(
        200,
        &json!({ "kind": "collection#Object", "selfLink": link, "rangeInfo": range, "items": shown }),
    )
}
