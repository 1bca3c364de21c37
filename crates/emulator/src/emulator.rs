//! Starts a module with its interfaces, and switches it off.

use std::os::fd::BorrowedFd;
use std::sync::OnceLock;

use pcmdimm_cpu::stream::FarMemoryRole;
use pcmdimm_device::{Device, Region, Statistics};
use pcmdimm_engine::memory::{MemoryHandle, MemoryInterface, MemoryOptions};
use pcmdimm_engine::{Engine, EngineHandle, TimingMode};
use pcmdimm_guest::pmem::{Namespace, PmemMode};
use pcmdimm_guest::{Machine, Qemu};
use pcmdimm_units::Size;
use pcmdimm_vhost::{BlockServer, RunningBlockServer};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::block_host::EngineHost;
use crate::far_memory::{format_node_metadata, get_memory_role};
use crate::firmware::Firmware;
use crate::hotspots::GuestSymbols;
use crate::launch::{PreparedGuest, SocketDirectory};
use crate::power::{ModuleUser, PowerGuard, abort_start};
use crate::timing::{configure_clock, select_timing_mode};
use crate::{ClockSupport, Error, Options, PLUGIN_LIBRARY, check_plugin, prepare_far_memory};

/// The reason given in messages when a guest has no plugin because it runs on the host's clock.
const HOST_CLOCK_REASON: &str = "with --clock host";

/// A running module, which outlives its guest. Dropping it cuts the power if a guest has used it.
pub struct Emulator {
    // The fields are dropped in this order: the engine's clients stop before the engine.
    disk: Option<RunningBlockServer>,
    firmware: Option<Firmware>,
    power: PowerGuard,
    memory: Option<MemoryHandle>,
    handle: EngineHandle,
    /// The value of QEMU's `-cpu`, or `None` for the default.
    pub(crate) qemu_cpu: Option<&'static str>,
    pub(crate) power_cut: bool,
    /// Present if hotspots are enabled, and filled when the guest's work ends.
    pub(crate) guest_symbols: Option<OnceLock<GuestSymbols>>,
    /// The warning for the statistics of a guest without the plugin.
    uninstrumented_warning: Option<String>,
}

/// The result of switching a module off.
#[derive(Debug)]
pub struct PowerOffReport {
    /// The final statistics.
    pub statistics: Statistics,
    /// The error that stopped the module early, if any.
    pub fault: Option<Error>,
}

/// The results of the checks and preparations that precede the start of a guest's module.
struct GuestSetup {
    timing: TimingMode,
    /// Present if the guest runs without the plugin.
    uninstrumented_warning: Option<String>,
    namespace: Namespace,
    /// Present with `server` if the module has a block region.
    socket: Option<SocketDirectory>,
    server: Option<BlockServer>,
}

impl Emulator {
    /// Starts `device`, and connects its interfaces to `machine`, which [`boot`](Self::boot)
    /// starts. Blank far memory is formatted first.
    pub fn start(
        mut device: Device,
        machine: Machine,
        options: &Options,
    ) -> Result<(Self, PreparedGuest), Error> {
        let setup = match prepare_for_guest(&mut device, &machine, options) {
            Ok(setup) => setup,
            Err(error) => return Err(abort_start(device, error)),
        };
        let has_plugin = setup.uninstrumented_warning.is_none();
        let memory_options = MemoryOptions::new()
            .vcpu_count(machine.cpu_count().get())
            .instrumented(has_plugin)
            .hotspots(options.hotspots)
            .fast_forward(options.fast_forward);
        let machine = crate::identity::configure_cpu_features(machine, &device.settings().cpu);
        let mut emulator = Self::start_with_firmware(
            device,
            setup.timing,
            options,
            Some(memory_options),
            setup.server,
        )?;
        emulator.guest_symbols = options.hotspots.then(OnceLock::new);
        emulator.uninstrumented_warning = setup.uninstrumented_warning;
        let machine = machine
            .emulated_cpu(emulator.qemu_cpu)
            .qemu_args(emulator.get_firmware_arguments().into_flattened());
        let plugin = has_plugin.then_some(PLUGIN_LIBRARY);
        let machine = emulator.connect_machine(machine, setup.namespace, plugin)?;
        Ok((
            emulator,
            PreparedGuest::new(machine, setup.namespace, setup.socket),
        ))
    }

    /// Starts `device` for an external virtual machine, and serves its disk at `server`.
    ///
    /// With `memory_vcpu_count`, it also serves far memory, to a guest with at most that many
    /// vCPUs. Far memory is formatted only if `options` have a [`pmem`](Options::pmem) mode.
    pub fn serve(
        mut device: Device,
        server: BlockServer,
        memory_vcpu_count: Option<u32>,
        options: &Options,
    ) -> Result<Self, Error> {
        let timing = match prepare_for_external_vm(&mut device, memory_vcpu_count, options) {
            Ok(timing) => timing,
            Err(error) => return Err(abort_start(device, error)),
        };
        let memory_options = memory_vcpu_count.map(|vcpu_count| {
            MemoryOptions::new()
                .starts_at_boot(true)
                .instrumented(!options.uses_host_clock())
                .vcpu_count(vcpu_count)
        });
        let server = has_disk(&device).then_some(server);
        let mut emulator =
            Self::start_with_firmware(device, timing, options, memory_options, server)?;
        emulator.power.user = ModuleUser::External;
        if memory_vcpu_count.is_some() && options.uses_host_clock() {
            let warning = describe_uninstrumented_guest(HOST_CLOCK_REASON, options);
            log::warn!("{warning}");
            emulator.uninstrumented_warning = Some(warning);
        }
        Ok(emulator)
    }

    /// Starts `device` for a crash test: with timing off, without a disk, and with a power cut at
    /// the end. The library `plugin` records up to `event_limit` events of `machine`.
    pub fn start_recording(
        device: Device,
        namespace: Namespace,
        (machine, vcpu_count): (Machine, u32),
        plugin: &[u8],
        event_limit: usize,
    ) -> Result<(Self, PreparedGuest), Error> {
        let memory_options = MemoryOptions::new()
            .vcpu_count(vcpu_count)
            .recording_limit(event_limit);
        let machine = machine.eadr(device.settings().cpu.eadr);
        let mut emulator =
            Self::start_engine(device, TimingMode::Off, true, Some(memory_options), None)?;
        let machine = emulator.connect_machine(machine, namespace, Some(plugin))?;
        Ok((emulator, PreparedGuest::new(machine, namespace, None)))
    }

    /// Starts the engine as `start_engine` does. If there are `memory_options`, it enables machine
    /// checks where the CPU survives them and, unless far memory is main memory, starts the NVDIMM
    /// firmware's thread. For a NUMA node it also writes the devdax metadata.
    fn start_with_firmware(
        device: Device,
        timing: TimingMode,
        options: &Options,
        memory_options: Option<MemoryOptions>,
        server: Option<BlockServer>,
    ) -> Result<Self, Error> {
        let role = get_memory_role(options.pmem);
        let has_machine_checks =
            crate::identity::survives_machine_checks(device.settings().cpu.identity);
        let memory_options =
            memory_options.map(|base| base.role(role).machine_checks(has_machine_checks));
        let mut emulator =
            Self::start_engine(device, timing, options.power_cut, memory_options, server)?;
        if let Some(memory) = emulator.memory().filter(|_| role != FarMemoryRole::Main) {
            if role != FarMemoryRole::Storage {
                format_node_metadata(memory.view())?;
            }
            let firmware = Firmware::start(
                emulator.handle.clone(),
                Box::new(memory.create_poison_clearer()),
                role.prefix_size(),
            );
            emulator.firmware =
                Some(firmware.map_err(Error::from_host_call("start the firmware"))?);
        }
        Ok(emulator)
    }

    /// Starts the engine, with a memory interface if there are `memory_options`, and a disk if
    /// there is a `server`. With `power_cut`, the CPU's dirty lines are discarded at the end.
    fn start_engine(
        mut device: Device,
        timing: TimingMode,
        power_cut: bool,
        memory_options: Option<MemoryOptions>,
        server: Option<BlockServer>,
    ) -> Result<Self, Error> {
        let memory = memory_options.map(|options| {
            MemoryInterface::new(&mut device, timing, &options.power_cut(power_cut))
        });
        let memory = match memory.transpose() {
            Ok(memory) => memory,
            Err(error) => return Err(abort_start(device, error.into())),
        };
        let qemu_cpu = crate::identity::get_qemu_cpu(device.settings().cpu.identity);
        let engine = Engine::start(device, timing)
            .map_err(Error::from_host_call("start the module's thread"))?;
        let handle = engine.handle();
        let power = PowerGuard::new(engine);
        let memory = memory
            .map(|(interface, memory)| handle.attach_memory(interface).map(|()| memory))
            .transpose()?;
        let disk = server
            .map(|server| server.spawn(EngineHost(handle.clone())))
            .transpose()?;
        Ok(Self {
            disk,
            firmware: None,
            power,
            memory,
            handle,
            qemu_cpu,
            power_cut,
            guest_symbols: None,
            uninstrumented_warning: None,
        })
    }

    /// Registers `machine` as the module's user, and configures it with the module's clock, far
    /// memory and the QEMU plugin library `plugin`, if any. Without a memory interface, `machine`
    /// is returned unchanged.
    fn connect_machine(
        &mut self,
        machine: Machine,
        namespace: Namespace,
        plugin: Option<&[u8]>,
    ) -> Result<Machine, Error> {
        self.power.user = ModuleUser::Guest(machine.get_handle());
        let Some(memory) = self.memory() else {
            return Ok(machine);
        };
        let machine = configure_clock(machine, self.handle.timing())
            .far_memory(memory.view().path(), namespace);
        let Some(plugin) = plugin else {
            return Ok(machine);
        };
        let ram_size = Size::new(machine.ram_size());
        let argument = memory.build_plugin_argument(plugin, &machine.ram_path(), ram_size)?;
        Ok(machine.qemu_args(["-plugin", &argument]))
    }

    /// The handle through which any thread can access the module.
    pub fn handle(&self) -> &EngineHandle {
        &self.handle
    }

    /// The memory interface, if there is one.
    pub fn memory(&self) -> Option<&MemoryHandle> {
        self.memory.as_ref()
    }

    /// Whether the block interface is served.
    pub fn has_disk(&self) -> bool {
        self.disk.is_some()
    }

    /// Returns QEMU's options, with their values, for the module's health, scrub and label
    /// functions.
    pub(crate) fn get_firmware_arguments(&self) -> Vec<[String; 2]> {
        self.firmware
            .as_ref()
            .map(Firmware::build_qemu_arguments)
            .unwrap_or_default()
    }

    /// Whether the module has stopped serving its guest, which must then be killed.
    pub fn has_stopped(&self) -> bool {
        is_readable(self.handle.stopped_fd())
            || self.memory().is_some_and(|memory| memory.fault().is_some())
    }

    /// Switches the module off. That is a power cut if the options request one and the guest has
    /// run a command, and otherwise an orderly shutdown. QEMU must have exited.
    pub fn power_off(mut self) -> Result<PowerOffReport, Error> {
        drop(self.disk);
        drop(self.firmware);
        let was_cut = self.handle.is_power_cut();
        let mut device = self.power.stop_engine()?;
        let memory = self.memory;
        let has_been_used = self.power.has_been_used();
        // If the guest has only booted, its changes are discarded, since merging is slow in a large
        // module.
        let merge_result = match memory.as_ref().filter(|_| has_been_used) {
            Some(memory) if was_cut => memory.merge_view_after_power_cut(&mut device),
            Some(memory) => memory.merge_view(&mut device),
            None => Ok(()),
        };
        let merge_result = merge_result
            .map_err(Error::from)
            .and_then(|()| Ok(device.remove_view_file()?));
        let cuts_power = self.power_cut && has_been_used;
        let mut statistics = if cuts_power {
            device.power_cut()
        } else {
            device.shut_down()
        }?;
        merge_result?;
        if let Some(warning) = self.uninstrumented_warning {
            statistics.add_warning(warning);
        }
        if let Some(memory) = &memory {
            memory.add_statistics(&mut statistics);
            if let Some(symbols) = self.guest_symbols {
                let symbols = symbols.into_inner().unwrap_or_default();
                crate::hotspots::add_statistics(&mut statistics, memory, &symbols);
            }
        }
        let fault = memory.and_then(|memory| memory.fault()).map(Error::from);
        Ok(PowerOffReport {
            statistics,
            fault: fault.or(was_cut.then_some(Error::PowerWasCut)),
        })
    }
}

/// Checks that `machine` supports `options`, formats blank far memory, and binds the disk's socket.
fn prepare_for_guest(
    device: &mut Device,
    machine: &Machine,
    options: &Options,
) -> Result<GuestSetup, Error> {
    let uninstrumented_warning = check_uninstrumented_guest(machine, options)?;
    let support = match &uninstrumented_warning {
        Some(warning) => {
            log::warn!("{warning}");
            None
        }
        None => Some(check_plugin(machine.qemu())?),
    };
    let timing = select_timing_mode(options, support.as_ref(), device, machine.cpu_count().get())?;
    let namespace = prepare_far_memory(device, options.pmem)?;
    let socket = has_disk(device).then(SocketDirectory::new).transpose()?;
    let server = socket
        .as_ref()
        .map(|socket| BlockServer::bind(socket.path()))
        .transpose()?;
    prepare_view_file(device, options, options.fast_forward || support.is_none())?;
    Ok(GuestSetup {
        timing,
        uninstrumented_warning,
        namespace,
        socket,
        server,
    })
}

/// Prepares `device` for [`Emulator::serve`], and returns the timing mode.
fn prepare_for_external_vm(
    device: &mut Device,
    memory_vcpu_count: Option<u32>,
    options: &Options,
) -> Result<TimingMode, Error> {
    if !has_disk(device) && memory_vcpu_count.is_none() {
        return Err(Error::NothingToServe);
    }
    if options.pmem.is_some() {
        prepare_far_memory(device, options.pmem)?;
    }
    let has_plugin = memory_vcpu_count.is_some() && !options.uses_host_clock();
    let support = has_plugin.then(predict_clock_support);
    let timing = select_timing_mode(
        options,
        support.as_ref(),
        device,
        memory_vcpu_count.unwrap_or(1),
    )?;
    if memory_vcpu_count.is_some() {
        prepare_view_file(device, options, options.uses_host_clock())?;
    }
    Ok(timing)
}

/// Returns whether the plugin can control the clock of the local QEMU, which an external virtual
/// machine most likely uses. If the check cannot run, it returns `Available`, since the plugin
/// reports an unsuitable QEMU itself.
fn predict_clock_support() -> ClockSupport {
    let Ok(qemu) = Qemu::find() else {
        return ClockSupport::Available;
    };
    check_plugin(&qemu).unwrap_or_else(|error| {
        log::warn!("{error}");
        ClockSupport::Available
    })
}

/// Returns `None` if the guest will run with the QEMU plugin. Otherwise returns the warning to
/// show, or an error if `options` need the plugin: for hotspots, a fast-forward, or a power cut
/// under TCG.
fn check_uninstrumented_guest(
    machine: &Machine,
    options: &Options,
) -> Result<Option<String>, Error> {
    let host_clock = options
        .uses_host_clock()
        .then(|| HOST_CLOCK_REASON.to_owned());
    let Some(reason) = machine.explain_missing_plugin_support().or(host_clock) else {
        return Ok(None);
    };
    if options.hotspots || options.fast_forward {
        return Err(Error::PluginRequired(reason));
    }
    if options.power_cut && !machine.uses_kvm() {
        return Err(Error::PowerCutNeedsPlugin(reason));
    }
    Ok(Some(describe_uninstrumented_guest(&reason, options)))
}

/// Formats the warning for a guest that has no plugin because of `reason`.
fn describe_uninstrumented_guest(reason: &str, options: &Options) -> String {
    let is_system_memory = options.pmem.is_some_and(PmemMode::is_system_memory);
    let effect = if is_system_memory {
        "counted"
    } else {
        "lost at a power cut"
    };
    format!("{reason}, accesses to far memory are neither timed nor {effect}")
}

/// Creates the file that preserves the CPU's view of far memory across a SIGKILL, if far memory is
/// storage and the view will hold durable data that the module lacks: with eADR, or with
/// `starts_unsimulated`, meaning that the guest's first stores bypass the model.
fn prepare_view_file(
    device: &mut Device,
    options: &Options,
    starts_unsimulated: bool,
) -> Result<(), Error> {
    if get_memory_role(options.pmem) == FarMemoryRole::Storage
        && (starts_unsimulated || device.settings().cpu.eadr)
    {
        device.create_view_file()?;
    }
    Ok(())
}

fn has_disk(device: &Device) -> bool {
    !device.region_range(Region::Block).is_empty()
}

fn is_readable(descriptor: BorrowedFd<'_>) -> bool {
    let mut poll_fds = [PollFd::from_borrowed_fd(descriptor, PollFlags::IN)];
    poll(&mut poll_fds, Some(&Timespec::default())) == Ok(1)
}
