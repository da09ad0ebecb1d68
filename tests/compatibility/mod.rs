//! A release opens what earlier releases stored, and runs beside them during an upgrade.

mod stored_formats;
mod upgrade;
