//! What a recipe does to the image's configuration.

use pinfold_image::ImageConfig;
use pinfold_local::Local;
use pinfold_model::Recipe;

use super::packages::{Installation, PackageManager};

/// Turns the base's configuration into the new image's.
pub(super) fn configure(
    mut config: ImageConfig,
    recipe: &Recipe,
    installations: &[Installation],
) -> ImageConfig {
    for installation in installations {
        match installation.manager {
            PackageManager::Apt => {}
            PackageManager::Npm => {
                add_to_path(&mut config, &format!("{}/node_modules/.bin", Recipe::NPM))
            }
            PackageManager::Pip => {
                set_variable(&mut config, "PYTHONUSERBASE", Recipe::PIP);
                add_to_path(&mut config, &format!("{}/bin", Recipe::PIP));
            }
        }
    }
    for (name, value) in &recipe.env {
        set_variable(&mut config, name, value);
    }
    // A label with an empty value removes the base's.
    config.labels.extend(recipe.labels.clone());
    config.labels.retain(|_, value| !value.is_empty());
    config.user = recipe.user.clone().or(config.user);
    if let Some(command) = &recipe.command {
        config.entrypoint = Vec::new();
        config.cmd = command.clone();
    }
    config
}

fn add_to_path(config: &mut ImageConfig, folder: &str) {
    let mut path = variable(config, "PATH").unwrap_or(Local::default_path()).to_owned();
    if !path.split(':').any(|listed| listed == folder) {
        path = format!("{folder}:{path}");
    }
    set_variable(config, "PATH", &path);
}

/// If a variable is set twice, the later entry counts.
pub(super) fn variable<'a>(config: &'a ImageConfig, name: &str) -> Option<&'a str> {
    config.env.iter().rev().find_map(|entry| entry.strip_prefix(name)?.strip_prefix('='))
}

fn set_variable(config: &mut ImageConfig, name: &str, value: &str) {
    let prefix = format!("{name}=");
    config.env.retain(|entry| !entry.starts_with(&prefix));
    config.env.push(prefix + value);
}
