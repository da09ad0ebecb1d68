//! Seeded tables and queries, answered by the evaluator and by PostgreSQL.
//!
//! Each query is put to two vendors that differ in all that is not known of a real one: the time
//! zone, the rules of case, the order of text, the place of nulls and the order of ties. Their tables
//! hold microseconds, and the items show milliseconds. Whatever the evaluator answers must be the
//! answer of both.

use super::{COMPLETE, READ_AT, SEATS, answer, postgres};
use chrono::{DateTime, FixedOffset, SecondsFormat};
use fastrand::Rng;
use serde_json::{Value, json};

const TABLES: u64 = 60;
const CASES_A_TABLE: usize = 50;
const HOUR: i64 = 3_600_000_000;
const HOSTS: [&str; 6] = ["e1", "E1", "e-2", "e10", "f3", "g4"];

struct SqlVendor {
    zone: &'static str,
    /// An expression of the column `host`, for comparing it.
    host: &'static str,
    /// The same, for sorting it.
    host_order: &'static str,
    nulls: &'static str,
    ties: &'static str,
}

const VENDORS: [SqlVendor; 2] = [
    SqlVendor {
        zone: "Pacific/Honolulu",
        host: "host",
        host_order: "host",
        nulls: "",
        ties: "id",
    },
    SqlVendor {
        zone: "Asia/Tokyo",
        host: "lower(host)",
        host_order: "reverse(lower(host))",
        nulls: "nulls first",
        ties: "id desc",
    },
];

#[derive(Clone)]
enum Part {
    Filter(&'static str, Vec<String>),
    Range(&'static str, String, String),
    Sort(Vec<String>),
}

/// Within ten days before the list was read, and often alike up to the last digits.
fn draw_time(random: &mut Rng) -> i64 {
    let hidden = random.choice([0, 0, 1, 700]).unwrap();
    READ_AT.0 as i64 - random.i64(1..40) * 6 * HOUR + hidden
}

fn written(time: i64, precision: SecondsFormat) -> String {
    let time = DateTime::from_timestamp_micros(time).unwrap();
    time.to_rfc3339_opts(precision, true)
}

fn draw_bound(random: &mut Rng, time: i64) -> String {
    let utc = DateTime::from_timestamp_micros(time).unwrap();
    let paris = FixedOffset::east_opt(7200).unwrap();
    match random.u8(..8) {
        0 => utc.format("%Y-%m-%dT%H:%M:%S").to_string(),
        1 => utc.format("%Y-%m-%d").to_string(),
        2 => utc.with_timezone(&paris).to_rfc3339(),
        3 => written(time, SecondsFormat::Micros),
        _ => written(time, SecondsFormat::Secs),
    }
}

/// A location as the vendor lists it, and as a row of its table.
fn draw_row(random: &mut Rng, id: u64) -> (Value, String) {
    let begin_at = draw_time(random);
    let end_at = random.bool().then(|| draw_time(random));
    let host = (random.u8(..8) > 0).then(|| random.choice(HOSTS).unwrap());
    let user = random.u8(1..6);
    let primary = random.bool();
    let shown = |time| written(time, SecondsFormat::Millis);
    let item = json!({
        "id": id, "begin_at": shown(begin_at), "end_at": end_at.map(shown),
        "host": host, "primary": primary, "user": { "id": user },
    });
    let stored = |time| format!("'{}'", written(time, SecondsFormat::Micros));
    let row = format!(
        "({id}, {}, {}, {}, {primary}, {user})",
        stored(begin_at),
        end_at.map_or("null".into(), stored),
        host.map_or("null".into(), |host| format!("'{host}'")),
    );
    (item, row)
}

fn draw_part(random: &mut Rng) -> Part {
    let count = random.usize(1..4);
    match random.u8(..10) {
        0 | 1 => {
            let column = random.choice(["id", "user_id"]).unwrap();
            let values = (0..count).map(|_| random.u8(1..8).to_string());
            Part::Filter(column, values.collect())
        }
        2 => {
            let values = (0..count).map(|_| random.choice(HOSTS).unwrap().to_owned());
            Part::Filter("host", values.collect())
        }
        3 | 4 => {
            let columns = ["active", "inactive", "end", "primary", "future"];
            let column = random.choice(columns).unwrap();
            Part::Filter(column, vec![random.bool().to_string()])
        }
        5 => {
            let column = random.choice(["id", "user_id"]).unwrap();
            let bounds = (random.u8(..4), random.u8(2..9));
            Part::Range(column, bounds.0.to_string(), bounds.1.to_string())
        }
        6 | 7 => {
            let column = random.choice(["begin_at", "end_at"]).unwrap();
            let start = draw_time(random);
            let end = start + random.choice([6, 48, 96, 24_000]).unwrap() * HOUR;
            Part::Range(column, draw_bound(random, start), draw_bound(random, end))
        }
        _ => {
            let columns = ["id", "user_id", "begin_at", "end_at", "host"];
            let key = |_| {
                let sign = if random.bool() { "-" } else { "" };
                format!("{sign}{}", random.choice(columns).unwrap())
            };
            Part::Sort((0..count).map(key).collect())
        }
    }
}

impl Part {
    fn pair(&self) -> (String, String) {
        match self {
            Part::Filter(column, values) => (format!("filter[{column}]"), values.join(",")),
            Part::Range(column, start, end) => {
                (format!("range[{column}]"), format!("{start},{end}"))
            }
            Part::Sort(keys) => ("sort".into(), keys.join(",")),
        }
    }
}

/// Adds up to `count` parts, each in the place of any other of its name.
fn with_more(random: &mut Rng, mut parts: Vec<Part>, count: usize) -> Vec<Part> {
    for _ in 0..count {
        let part = draw_part(random);
        parts.retain(|other| other.pair().0 != part.pair().0);
        parts.push(part);
    }
    parts
}

/// A kept query, and a request that mostly repeats it and adds to it.
fn draw_case(random: &mut Rng) -> [Vec<Part>; 2] {
    let count = random.usize(..3);
    let kept = with_more(random, Vec::new(), count);
    let mut repeated = kept.clone();
    repeated.retain(|_| random.u8(..4) > 0);
    let count = random.usize(1..3);
    [kept, with_more(random, repeated, count)]
}

fn target_of(parts: &[Part]) -> String {
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(parts.iter().map(Part::pair));
    format!("{SEATS}?{}", query.finish())
}

impl SqlVendor {
    fn filter(&self, column: &str, values: &[String]) -> String {
        let list = values.join(",");
        match column {
            "active" => format!("(end_at is null) = {list}"),
            "inactive" | "end" => format!("(end_at is not null) = {list}"),
            // A filter that no item shows.
            "future" => format!("(id % 3 = 0) = {list}"),
            "host" => {
                let value = |value: &String| self.host.replace("host", &format!("'{value}'"));
                let values: Vec<String> = values.iter().map(value).collect();
                format!("{} in ({})", self.host, values.join(","))
            }
            _ => format!("\"{column}\" in ({list})"),
        }
    }

    fn sort_key(&self, key: &str) -> String {
        let direction = if key.starts_with('-') { "desc" } else { "" };
        let column = key.trim_start_matches('-').replace("host", self.host_order);
        format!("{column} {direction} {}", self.nulls)
    }

    fn select(&self, table: u64, parts: &[Part]) -> String {
        let mut conditions = vec!["true".to_owned()];
        let mut order = "begin_at desc, id desc".to_owned();
        for part in parts {
            match part {
                Part::Filter(column, values) => conditions.push(self.filter(column, values)),
                Part::Range(column, start, end) => {
                    conditions.push(format!("{column} between '{start}' and '{end}'"));
                }
                Part::Sort(keys) => {
                    let keys: Vec<String> = keys.iter().map(|key| self.sort_key(key)).collect();
                    order = format!("{}, {}", keys.join(","), self.ties);
                }
            }
        }
        format!(
            "select to_json(array(select id from t{table} where {} order by {order})) as answer",
            conditions.join(" and ")
        )
    }
}

#[test]
fn whatever_is_answered_is_what_postgresql_answers() {
    let mut statements = Vec::new();
    let mut cases = Vec::new();
    for table in 0..TABLES {
        let random = &mut Rng::with_seed(table);
        let ids = 1..=random.u64(1..14);
        let (items, rows): (Vec<Value>, Vec<String>) = ids.map(|id| draw_row(random, id)).unzip();
        statements.push(format!(
            "create table t{table} (id int, begin_at timestamptz, end_at timestamptz, host text, \"primary\" bool, user_id int)"
        ));
        statements.push(format!("insert into t{table} values {}", rows.join(",")));
        let drawn: Vec<_> = (0..CASES_A_TABLE).map(|_| draw_case(random)).collect();
        for vendor in &VENDORS {
            statements.push(format!("set time zone '{}'", vendor.zone));
            for [kept, asked] in &drawn {
                statements.extend([vendor.select(table, kept), vendor.select(table, asked)]);
                cases.push((table, items.clone(), target_of(kept), target_of(asked)));
            }
        }
    }
    let answers = postgres::answers(&statements);
    assert_eq!(answers.len(), cases.len() * 2, "each query has an answer");

    let ids = |answer: &String| serde_json::from_str::<Vec<u64>>(answer).unwrap();
    let mut answered = 0;
    for ((table, items, kept, asked), pair) in cases.iter().zip(answers.chunks(2)) {
        let item = |id: u64| items[id as usize - 1].clone();
        let copy: Vec<Value> = ids(&pair[0]).into_iter().map(item).collect();
        if let Some(ours) = answer(kept, asked, COMPLETE, &copy) {
            assert_eq!(ours, ids(&pair[1]), "table {table}: {asked} from {kept}");
            answered += 1;
        }
    }
    println!("{answered} of {} were answered", cases.len());
    assert!(answered * 3 > cases.len(), "only {answered} were answered");
}
