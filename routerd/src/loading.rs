//! Reading a config, with the checks that take more than the config crate knows.

use std::path::Path;

use routerd_config::{Config, Problem, Problems, ProtocolConfig, read_text};
use routerd_sfp::Policy;

use crate::channels::Security;

/// The config and its text.
pub fn load(path: &Path) -> Result<(Config, String), Problems> {
    let (config, text) = Config::load_with_text(path)?;
    let mut problems = Vec::new();
    for (name, instance) in &config.instances {
        let ProtocolConfig::Sfp(sfp) = instance else { continue };
        if let Err(error) = Security::new(&sfp.tls) {
            let keys = Vec::from_iter(name.as_str().splitn(2, '.').chain(["tls"]));
            problems.push(Problem::at_key(
                path,
                &text,
                &keys,
                format!("these files cannot be used: {error:#}"),
            ));
        }
        if let Err(it) = Policy::compile(sfp.program.clone(), sfp.switch) {
            let policy = read_text(&sfp.policy_file).unwrap_or_default();
            problems.push(Problem::at_line(&sfp.policy_file, &policy, it.line, it.why));
        }
    }
    if problems.is_empty() { Ok((config, text)) } else { Err(Problems(problems)) }
}
