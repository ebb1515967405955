//! `muster check`.

use std::io::Write;

use super::{ConfigFile, Outcome, host};
use crate::config::Config;

#[derive(clap::Args)]
pub struct CheckOptions {
    #[command(flatten)]
    config: ConfigFile,
    /// Check this host's settings even though the server listens only on loopback
    #[arg(long)]
    host: bool,
}

pub fn run(options: &CheckOptions) -> Outcome {
    let path = options.config.path()?;
    let config = Config::load(&path)?;
    config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    if options.host || config.runtime.listen.iter().any(|(_, addr)| !addr.ip().is_loopback()) {
        let warnings = host::warnings(&config.runtime, |path| std::fs::read_to_string(path).ok());
        warnings.iter().for_each(|warning| eprintln!("warning: this host: {warning}"));
    }
    Ok(writeln!(std::io::stdout(), "{} is valid: {}", path.display(), config.summary())?)
}
