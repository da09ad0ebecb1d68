//! The firewall's `POST /api/cli`. Whatever is not a `show` that only prints is carried out as a change.

use super::{Asked, World};
use serde_json::{Value, json};
use std::hash::{DefaultHasher, Hash, Hasher};

/// The body of the reply, or the status and code of an error.
pub fn run(world: &mut World, asked: &Asked) -> Result<Value, (u16, &'static str)> {
    if !asked.header("content-type").starts_with("application/json") {
        return Err((415, "UNSUPPORTED-MEDIA-TYPE"));
    }
    let body: Value = serde_json::from_slice(&asked.body).unwrap_or_default();
    let Ok(commands) = serde_json::from_value::<Vec<String>>(body["commands"].clone()) else {
        return Err((400, "INVALID-INPUT"));
    };
    let context = asked.param("context").unwrap_or_default();
    let mut outputs = Vec::new();
    for command in commands {
        let lines = command.split(['\n', '\r']);
        let output: String = lines.map(|line| run_line(world, &context, line)).collect();
        outputs.push(output);
    }
    Ok(json!({ "response": outputs }))
}

fn run_line(world: &mut World, context: &str, line: &str) -> String {
    let (command, pipe) = line.split_once('|').unwrap_or((line, ""));
    let words: Vec<&str> = command.split_whitespace().collect();
    let is_show = words
        .first()
        .is_some_and(|word| word.len() > 1 && "show".starts_with(word));
    let writes_file = ["redirect", "append", "tee", "file"]
        .iter()
        .any(|word| line.split_whitespace().any(|given| given == *word));
    if !is_show || writes_file {
        world.seen.writes += 1;
        world.configured.push(line.to_owned());
        return String::new();
    }
    let output = show(world, context, &words[1..]);
    match pipe.trim().split_once(' ') {
        Some(("include", text)) => {
            let lines = output.split_inclusive('\n');
            lines.filter(|line| line.contains(text)).collect()
        }
        _ => output,
    }
}

fn show(world: &World, context: &str, words: &[&str]) -> String {
    match words {
        ["hostname"] => "standin\n".into(),
        ["hostname", "fqdn"] => "standin.example.net\n".into(),
        ["version"] => "Cisco Adaptive Security Appliance Software Version 9.8(4)\n".into(),
        ["interface", name] => format!(
            "Interface {name} \"\", is up, line protocol is up\n\tMAC address 0200.0000.0001, MTU 1500\n"
        ),
        ["running-config" | "startup-config"] => format!(
            "hostname standin\nenable password 0123456789abcdef encrypted\n{}\nCryptochecksum:{:032x}\n: end\n",
            world.configured.join("\n"),
            checksum(world, context)
        ),
        _ => "ERROR: % Invalid input detected at '^' marker.\n".into(),
    }
}

/// Of all that is configured. What is monitored is no part of it.
fn checksum(world: &World, context: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    (context, &world.configured).hash(&mut hasher);
    for (path, items) in &world.lists {
        if !path.starts_with("/api/monitoring/") {
            items.hash(&mut hasher);
        }
    }
    hasher.finish()
}
