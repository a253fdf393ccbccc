//! The versions of the engines, from the lock file.

/// A crate's name and the version of it that was built.
pub fn crate_version(name: &str) -> String {
    let heading = format!("name = \"{name}\"\nversion = \"");
    let rest = include_str!("../../Cargo.lock").split_once(&heading).map(|(_, rest)| rest);
    format!("{name} {}", rest.and_then(|rest| rest.split('"').next()).unwrap_or("(unknown)"))
}
