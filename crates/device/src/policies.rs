//! The process-wide registry of custom schedulers and wear levellers, which `own.*` selects from.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};

use pcmdimm_controller::{ConfigError, Controller, Leveller, Scheduler};
use pcmdimm_media::check_setting;

use crate::backing::BackingStorage;
use crate::settings::Settings;

/// Creates a policy for the given settings, and installs it in the controller.
type PolicyInstaller = Arc<
    dyn Fn(&Settings, &mut Controller<BackingStorage>) -> Result<(), ConfigError> + Send + Sync,
>;

/// The custom policies of one kind.
struct PolicyRegistry {
    /// The setting that selects one of them by name.
    key: &'static str,
    installers: RwLock<BTreeMap<String, PolicyInstaller>>,
}

static SCHEDULERS: PolicyRegistry = PolicyRegistry::new("own.scheduler");
static LEVELERS: PolicyRegistry = PolicyRegistry::new("own.leveller");

impl PolicyRegistry {
    const fn new(key: &'static str) -> Self {
        Self {
            key,
            installers: RwLock::new(BTreeMap::new()),
        }
    }

    fn insert(&self, name: &str, installer: PolicyInstaller) {
        self.installers
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(name.to_owned(), installer);
    }

    /// Returns the installer that is registered as `name`, or `None` for the built-in policy (an
    /// empty name or `none`). Fails for any other name.
    fn find_installer(&self, name: &str) -> Result<Option<PolicyInstaller>, ConfigError> {
        let installers = self.installers.read();
        let installers = installers.unwrap_or_else(PoisonError::into_inner);
        let names: String = installers.keys().map(|name| format!("{name}, ")).collect();
        check_setting(
            installers.contains_key(name) || matches!(name, "" | "none"),
            self.key,
            name.escape_debug(),
            format!("{names}none, or a name that your program registers (docs/extending.md)"),
        )?;
        Ok(installers.get(name).cloned())
    }
}

/// Registers a scheduler, which `own.scheduler = NAME` then selects in any module that this process
/// opens. `create` is called once for each such module.
pub fn add_scheduler<S: Scheduler + 'static>(
    name: &str,
    create: impl Fn(&Settings) -> S + Send + Sync + 'static,
) {
    let installer: PolicyInstaller = Arc::new(move |settings, controller| {
        controller.set_scheduler(create(settings));
        Ok(())
    });
    SCHEDULERS.insert(name, installer);
}

/// Registers a wear leveller, which `own.leveller = NAME` then selects in any module that this
/// process opens. `create` is called once for each such module.
pub fn add_leveller<L: Leveller + 'static>(
    name: &str,
    create: impl Fn(&Settings) -> L + Send + Sync + 'static,
) {
    let installer: PolicyInstaller =
        Arc::new(move |settings, controller| controller.set_leveller(create(settings)));
    LEVELERS.insert(name, installer);
}

/// Installs the custom policies that `settings` select in `controller`.
pub(crate) fn install_policies(
    settings: &Settings,
    controller: &mut Controller<BackingStorage>,
) -> Result<(), ConfigError> {
    let scheduler = SCHEDULERS.find_installer(&settings.own.scheduler)?;
    let leveler = LEVELERS.find_installer(&settings.own.leveller)?;
    for install in scheduler.into_iter().chain(leveler) {
        install(settings, controller)?;
    }
    Ok(())
}
