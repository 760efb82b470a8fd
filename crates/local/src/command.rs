//! Works out a command's arguments, variables and working folder.

use std::collections::BTreeMap;

use pinfold_engine::ProviderRequest;
use pinfold_image::ImageConfig;
use pinfold_model::{Error, Job, RESERVED_ENV_PREFIX, Result, WORKSPACE, code};
use pinfold_sandbox::{SandboxCommand, User};
use serde::{Deserialize, Serialize};

use crate::account::Account;
use crate::login_shell::PATH_COPY_VARIABLE;

pub const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// What a login on a terminal would set. The image and the job override them.
const TERMINAL_VARIABLES: [(&str, &str); 2] = [("TERM", "xterm-256color"), ("LANG", "C.UTF-8")];

const MAX_NAME_BYTES: usize = 255;
const MAX_PATH_FOLDERS: usize = 1024;

/// What every command in one sandbox starts from.
#[derive(Serialize, Deserialize)]
pub(crate) struct Environment {
    /// A job's own variables override these, though it may name none that is reserved.
    variables: BTreeMap<String, String>,
    /// That of the sandbox's own user. It is `HOME` unless the image or the job sets that.
    home: String,
    image: ImageConfig,
    substitutions: Vec<Substitution>,
    copies_path: bool,
    /// Whether a command's `HOME` is left missing if it is.
    #[serde(default)]
    makes_no_home: bool,
}

/// Replaces one value of a variable, whether the image, the job or a session's command gives it.
#[derive(Serialize, Deserialize)]
struct Substitution {
    name: String,
    given: String,
    replacement: String,
}

/// One command, ready for the sandbox's init.
#[derive(Clone)]
pub(crate) struct Invocation {
    pub(crate) arguments: Vec<String>,
    pub(crate) working_dir: String,
    /// Made if it is missing.
    home: String,
    /// In place of the sandbox's own user.
    user: Option<User>,
    /// The files to try in turn, as a search of `PATH` would.
    paths: Vec<String>,
    variables: Vec<String>,
}

impl Environment {
    pub(crate) fn new(request: &ProviderRequest, image: ImageConfig, home: &str) -> Self {
        let mut variables = BTreeMap::from([("PATH", DEFAULT_PATH)]);
        let inherited = image.env.iter().filter_map(|entry| entry.split_once('='));
        variables.extend(inherited.filter(|(name, value)| {
            !name.starts_with(RESERVED_ENV_PREFIX) && (*name, *value) != ("HOME", "")
        }));
        // A local job is submitted by the machine that runs it, and has no block height.
        let (task_id, account, timeout_block) = match &request.options.assignment {
            Some(task) => (&*task.task_id, &*task.account_address, task.timeout_block.to_string()),
            None => (request.id, request.runner_address, "0".to_owned()),
        };
        variables.extend([
            ("CYNODE_TASK_ID", request.job.task_id.as_deref().unwrap_or(task_id)),
            ("CYNODE_JOB_ID", request.id),
            ("CYNODE_WORKSPACE_DIR", WORKSPACE),
        ]);
        let volumes: Vec<_> =
            request.volumes.iter().map(|volume| &*volume.attachment.volume_name).collect();
        let volumes = volumes.join(",");
        let secrets = &request.network.secrets;
        variables.extend(
            secrets.iter().map(|secret| (secret.variable.as_str(), secret.placeholder.as_str())),
        );
        variables.extend([
            ("COWBOY_TASK_ID", task_id),
            ("COWBOY_RUNNER_ADDRESS", request.runner_address),
            ("COWBOY_ACCOUNT_ADDRESS", account),
            ("COWBOY_TIMEOUT_BLOCK", &timeout_block),
            ("COWBOY_VOLUME_MOUNTS", &volumes),
            ("COWBOY_NETWORK_POLICY", request.job.network_access().name()),
        ]);
        let variables = variables.into_iter().map(|(name, value)| (name.into(), value.into()));
        Self {
            variables: variables.collect(),
            home: home.to_owned(),
            image,
            substitutions: Vec::new(),
            copies_path: false,
            makes_no_home: false,
        }
    }

    /// For a build step, whose command could write anything that it sees into an image. Each of `given` is `NAME=VALUE`.
    pub(crate) fn for_build(
        request: &ProviderRequest,
        given: &[String],
        home: String,
    ) -> Result<Self> {
        let mut variables = BTreeMap::from([("PATH", DEFAULT_PATH)]);
        variables.extend(given.iter().filter_map(|entry| entry.split_once('=')));
        variables.retain(|name, value| (*name, *value) != ("HOME", ""));
        if let Some((name, _)) = variables.iter().find(|(_, value)| value.contains('\0')) {
            let message = format!("the value of the variable {name} holds a NUL");
            return Err(Error::new(code::INVALID_JOB, message, "pass it in a file instead"));
        }
        let secrets = request.network.secrets.iter();
        variables.extend(secrets.map(|secret| (&*secret.variable, &*secret.placeholder)));
        let variables = variables.into_iter().map(|(name, value)| (name.into(), value.into()));
        Ok(Self {
            variables: variables.collect(),
            home,
            image: ImageConfig::default(),
            substitutions: Vec::new(),
            copies_path: false,
            makes_no_home: true,
        })
    }

    /// Adds a device's variables, which override the image's.
    pub(crate) fn extend(&mut self, variables: &[(String, String)]) {
        self.variables.extend(variables.iter().cloned());
    }

    /// Sets a variable, unless the job does.
    pub(crate) fn set(&mut self, name: &str, value: &str) {
        self.variables.insert(name.to_owned(), value.to_owned());
    }

    /// Sets a variable, unless the image or the job does.
    pub(crate) fn set_default(&mut self, name: &str, value: &str) {
        self.variables.entry(name.to_owned()).or_insert_with(|| value.to_owned());
    }

    /// Has commands see `replacement` wherever they would have seen `given` as the value of `name`.
    pub(crate) fn substitute(&mut self, name: &str, given: String, replacement: String) {
        self.substitutions.push(Substitution { name: name.to_owned(), given, replacement });
    }

    pub(crate) fn copy_path_for_login_shells(&mut self) {
        self.copies_path = true;
    }

    /// The value that the job gives a variable, or else the sandbox.
    pub(crate) fn value<'a>(&'a self, job: &'a Job, name: &str) -> Option<&'a str> {
        job.env.get(name).or(self.variables.get(name)).map(String::as_str)
    }

    /// `account` replaces the sandbox's own user.
    pub(crate) fn home<'a>(&'a self, job: &'a Job, account: Option<&'a Account>) -> &'a str {
        let accounts_home = account.map_or(&self.home, |account| &account.home);
        self.value(job, "HOME").unwrap_or(accounts_home)
    }

    /// `job` must have been admitted. `account` replaces the sandbox's own user.
    pub(crate) fn invocation(
        &self,
        job: &Job,
        account: Option<&Account>,
        terminal: bool,
    ) -> Result<Invocation> {
        let image = &self.image;
        let (arguments, image_dir) = match &job.command {
            Some(command) => (command.clone(), None),
            // The image's own command may rely on the image's own folder.
            None => ([&image.entrypoint[..], &image.cmd].concat(), image.working_dir.as_deref()),
        };
        let Some(program) = arguments.first().filter(|program| !program.is_empty()) else {
            let message =
                format!("no command was given, and the image {} has none of its own", job.image);
            return Err(Error::new(
                code::NO_COMMAND,
                message,
                "put one after `--`, as in `pinfold run -- echo hello`",
            ));
        };

        let mut variables =
            BTreeMap::from_iter(TERMINAL_VARIABLES.into_iter().filter(|_| terminal));
        let home = self.home(job, account);
        variables.insert("HOME", home);
        let given = self.variables.iter().chain(&job.env);
        variables.extend(given.map(|(name, value)| (name.as_str(), value.as_str())));
        for Substitution { name, given, replacement } in &self.substitutions {
            if variables.get(name.as_str()) == Some(&given.as_str()) {
                variables.insert(name, replacement);
            }
        }
        if self.copies_path {
            variables.insert(PATH_COPY_VARIABLE, variables["PATH"]);
        }
        let is_searched = !program.contains('/') && program.len() <= MAX_NAME_BYTES;
        if is_searched && variables["PATH"].split(':').count() > MAX_PATH_FOLDERS {
            let message = format!("PATH has more than {MAX_PATH_FOLDERS} folders");
            return Err(Error::new(code::INVALID_JOB, message, "set a shorter one"));
        }
        let in_folder =
            |folder: &str| format!("{}/{program}", if folder.is_empty() { "." } else { folder });
        let invocation = Invocation {
            paths: if is_searched {
                variables["PATH"].split(':').map(in_folder).collect()
            } else {
                vec![program.clone()]
            },
            working_dir: job
                .start_folder()
                .unwrap_or_else(|| image_dir.unwrap_or(WORKSPACE).to_owned()),
            home: if self.makes_no_home { "/" } else { home }.to_owned(),
            user: account.map(|account| account.user.clone()),
            variables: variables.iter().map(|(name, value)| format!("{name}={value}")).collect(),
            arguments,
        };
        let lists = invocation.arguments.iter().chain(&invocation.variables);
        if lists.chain([&invocation.working_dir]).any(|text| text.contains('\0')) {
            return Err(Error::new(
                code::IMAGE_INVALID,
                "the image's configuration holds a NUL",
                "rebuild the image",
            ));
        }
        Ok(invocation)
    }
}

impl Invocation {
    pub(crate) fn command(&self) -> SandboxCommand<'_> {
        let Self { paths, arguments, variables, working_dir, home, user } = self;
        SandboxCommand { paths, arguments, variables, working_dir, home, user: user.as_ref() }
    }
}
