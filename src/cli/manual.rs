//! `muster completions` and `muster man`, both made from the definitions of the commands.

use std::io::Write;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Arguments, Outcome};

pub fn completions(shell: Shell) -> Outcome {
    // The generator panics if a write fails, as to a closed pipe, so it writes to memory first.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "muster", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

pub fn man(folder: Option<&Path>) -> Outcome {
    let command = Arguments::command().disable_help_subcommand(true);
    let Some(folder) = folder else { return Ok(clap_mangen::Man::new(command).render(&mut std::io::stdout())?) };
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
    Ok(written.map_err(|cause| format!("cannot write to {}: {cause}", folder.display()))?)
}
