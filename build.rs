//! Builds every file of `config/presets/` into the binary, so that the engine names no vendor.

use std::{env, fs, io, path::Path};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=config/presets");
    let mut rows = Vec::new();
    for entry in fs::read_dir("config/presets")? {
        let path = entry?.path();
        if let Some(name) = path
            .file_name()
            .and_then(|name| name.to_str()?.strip_suffix(".toml"))
        {
            rows.push(format!("({name:?}, {:?})", fs::read_to_string(&path)?));
        }
    }
    rows.sort();
    let out = env::var("OUT_DIR").map_err(io::Error::other)?;
    fs::write(
        Path::new(&out).join("presets.rs"),
        format!("&[{}]", rows.join(", ")),
    )
}
