//! Numbers as the status page writes them.

/// With commas between thousands.
pub fn count(number: u64) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        format!("{},{:03}", count(number / 1000), number % 1000)
    }
}

/// Such as "1 call" or "2 calls".
pub fn counted(number: u64, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", count(number))
}

pub fn bytes(number: u64) -> String {
    if number < 1 << 20 {
        format!("{} KiB", number.div_ceil(1024))
    } else {
        format!("{} MiB", count(number >> 20))
    }
}

/// In the largest unit of which there are at least two.
pub fn duration(seconds: f64) -> String {
    match seconds.max(0.0).ceil() as u64 {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}
