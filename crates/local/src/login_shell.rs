//! Keeps a command's `PATH` in a login shell. Most images' `/etc/profile` replaces it with a fixed one.

use pinfold_model::Result;
use pinfold_model::units::KIB;

use crate::command::Environment;
use crate::skeleton::Skeleton;

/// Holds a copy of `PATH` for the scripts below, which so never contain a path themselves.
pub(crate) const PATH_COPY_VARIABLE: &str = "PINFOLD_LOGIN_PATH";

const PROFILE: &str = "/etc/profile";
const SCRIPTS_FOLDER: &str = "/etc/profile.d";
/// It comes first, so that the image's own scripts can still add to `PATH`.
const SCRIPT_NAME: &str = "00-00-pinfold-path.sh";
const SCRIPT: &str = r#"if [ -n "${PINFOLD_LOGIN_PATH-}" ]; then export PATH="$PINFOLD_LOGIN_PATH"; fi
"#;
/// For a profile that reads no scripts. This comes after all of it, so it spares a `PATH` that was only added to.
const PROFILE_ENDING: &str = r#"
case ":$PATH:" in *":${PINFOLD_LOGIN_PATH:-$PATH}:"*) ;; *) export PATH="$PINFOLD_LOGIN_PATH" ;; esac
"#;

pub(crate) fn keep_path(skeleton: &mut Skeleton, environment: &mut Environment) -> Result<()> {
    // A profile that cannot be read here is left as it is.
    let profile = skeleton.read_image_file(PROFILE.as_ref(), 256 * KIB).unwrap_or_default();
    if profile.is_empty() {
        return Ok(());
    }
    let text = String::from_utf8_lossy(&profile);
    let mut code = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    if code.any(|line| line.contains("profile.d")) {
        let Ok(folder) = skeleton.resolve(SCRIPTS_FOLDER.as_ref()) else { return Ok(()) };
        skeleton.file(folder.join(SCRIPT_NAME), SCRIPT);
    } else if !text.contains(PROFILE_ENDING) {
        let path = skeleton.resolve(PROFILE.as_ref())?;
        skeleton.file(path, [&profile, PROFILE_ENDING.as_bytes()].concat());
    }
    environment.copy_path_for_login_shells();
    Ok(())
}
