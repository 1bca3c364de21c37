//! Detects the host's Linux distribution, and gives its installation commands for missing software.
//!
//! The rest of the crate identifies a package by its Debian name.

const QEMU_PACKAGE: &str = "qemu-system-x86";

/// Debian 12 has QEMU 7.2, and a later one in its backports, on the mirror that apt already uses.
const QEMU_FROM_BACKPORTS: &str = "\
sudo apt-get update
apt-cache policy | grep -q bookworm-backports ||
    echo \"deb $(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' 'Origin: Debian' | head -n1) bookworm-backports main\" |
    sudo tee /etc/apt/sources.list.d/bookworm-backports.list
sudo apt-get update && sudo apt-get install -t bookworm-backports qemu-system-x86";

const UBUNTU_BUILD_PACKAGES: &str = "build-essential curl bison flex ninja-build pkg-config \
    python3-venv python3-tomli libglib2.0-dev libpixman-1-dev zlib1g-dev";
const FEDORA_BUILD_PACKAGES: &str = "gcc make bison flex bzip2 diffutils findutils tar xz \
    ninja-build python3 glib2-devel pixman-devel zlib-devel";

/// Only a build with modules exports QEMU's own functions to a plugin.
const BUILD_QEMU: &str = "\
curl -fL https://download.qemu.org/qemu-10.0.0.tar.xz | tar -xJ && cd qemu-10.0.0
./configure --target-list=x86_64-softmmu --enable-plugins --enable-modules --enable-virtfs
make -j\"$(nproc)\" && sudo make install";

const QEMU_GENERIC_HINT: &str = "\
get QEMU 9.0 or later with plugins, modules and virtfs, as a package or from its source, and put \
qemu-system-x86_64 on PATH or name it in PCMDIMM_QEMU";

const PMDK_FROM_SOURCE: &str = "build PMDK from its source, https://github.com/pmem/pmdk";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Family {
    Debian,
    Ubuntu,
    Fedora,
    Arch,
    Other,
}

pub(crate) struct Distribution {
    family: Family,
    /// The code name of this Debian or Ubuntu release, or of the one that it is derived from.
    release: String,
}

impl Distribution {
    pub(crate) fn detect() -> Self {
        let paths = ["/etc/os-release", "/usr/lib/os-release"];
        let text = paths
            .iter()
            .find_map(|path| std::fs::read_to_string(path).ok());
        Self::parse(&text.unwrap_or_default())
    }

    /// Identifies the distribution from `os_release`, the contents of `/etc/os-release`. An unknown
    /// one is `Family::Other`.
    fn parse(os_release: &str) -> Self {
        let get_field = |name: &str| {
            let value = os_release
                .lines()
                .find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
            value.map(|value| value.trim().trim_matches(['"', '\'']))
        };
        // ID_LIKE lists the closest relative first.
        let ids = ["ID", "ID_LIKE"]
            .into_iter()
            .filter_map(get_field)
            .flat_map(str::split_whitespace);
        let mut families = ids.filter_map(|id| match id {
            "debian" => Some(Family::Debian),
            "ubuntu" => Some(Family::Ubuntu),
            "fedora" => Some(Family::Fedora),
            "arch" => Some(Family::Arch),
            // These list Fedora in ID_LIKE, but package QEMU and the kernel differently.
            "rhel" | "centos" | "ol" | "amzn" => Some(Family::Other),
            _ => None,
        });
        let family = families.next().unwrap_or(Family::Other);
        let release = match family {
            Family::Debian => get_field("DEBIAN_CODENAME").or(get_field("VERSION_CODENAME")),
            Family::Ubuntu => get_field("UBUNTU_CODENAME").or(get_field("VERSION_CODENAME")),
            _ => None,
        };
        Self {
            family,
            release: release.unwrap_or_default().into(),
        }
    }

    /// Returns whether `fetch-kernel.sh` supports this distribution.
    pub(crate) fn can_fetch_kernel(&self) -> bool {
        matches!(self.family, Family::Debian | Family::Ubuntu)
    }

    /// Returns instructions for getting a guest kernel.
    pub(crate) fn get_kernel_hint(&self) -> String {
        match self.family {
            Family::Debian | Family::Ubuntu => "pcmdimm doctor --fetch-kernel".into(),
            Family::Fedora => self.format_install_command("kernel-core kernel-modules"),
            Family::Arch => self.format_install_command("linux"),
            Family::Other => "install a kernel that you can read, with the NVDIMM, virtio, 9p, \
                overlay and ext4 drivers, or name one with --kernel"
                .into(),
        }
    }

    /// Returns instructions for installing `packages`, a space-separated list of Debian names.
    pub(crate) fn get_package_hint(&self, packages: &str) -> String {
        let is_pmdk = packages.starts_with("pmdk") || packages.starts_with("libpmem");
        match self.family {
            _ if packages == QEMU_PACKAGE => self.get_qemu_hint(),
            Family::Arch if is_pmdk => PMDK_FROM_SOURCE.into(),
            _ => {
                let names: Vec<_> = packages
                    .split(' ')
                    .map(|name| self.translate_package_name(name))
                    .collect();
                self.format_install_command(&names.join(" "))
            }
        }
    }

    /// Returns instructions for getting a QEMU that can load the plugin.
    fn get_qemu_hint(&self) -> String {
        let format_build_hint =
            |packages| format!("{}\n{BUILD_QEMU}", self.format_install_command(packages));
        match (self.family, self.release.as_str()) {
            (Family::Debian, "bookworm") => QEMU_FROM_BACKPORTS.into(),
            // 22.04 has QEMU 6.2, and 24.04 has 8.2.
            (Family::Ubuntu, "jammy" | "noble") => format_build_hint(UBUNTU_BUILD_PACKAGES),
            // Fedora configures its QEMU with --disable-plugins.
            (Family::Fedora, _) => format_build_hint(FEDORA_BUILD_PACKAGES),
            (Family::Debian, "buster" | "bullseye")
            | (Family::Ubuntu, "bionic" | "focal")
            | (Family::Other, _) => QEMU_GENERIC_HINT.into(),
            _ => self.format_install_command(QEMU_PACKAGE),
        }
    }

    /// Returns this distribution's name for the Debian package `package`.
    fn translate_package_name<'a>(&self, package: &'a str) -> &'a str {
        match (self.family, package) {
            (Family::Fedora, "pmdk-tools") => "pmempool",
            (Family::Fedora, "libpmem-dev") => "libpmem-devel",
            (Family::Fedora, "libpmemobj-dev") => "libpmemobj-devel",
            _ => package,
        }
    }

    fn format_install_command(&self, packages: &str) -> String {
        match self.family {
            Family::Debian | Family::Ubuntu => format!("sudo apt-get install {packages}"),
            Family::Fedora => format!("sudo dnf install {packages}"),
            // Arch supports no partial upgrade, and its mirrors keep only the newest packages.
            Family::Arch => format!("sudo pacman -Syu {packages}"),
            Family::Other => format!("use your package manager; on Debian it is {packages}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEBIAN_12: &str = "VERSION_ID=\"12\"\nVERSION_CODENAME=bookworm\nID=debian\n";
    const DEBIAN_13: &str = "VERSION_ID=\"13\"\nVERSION_CODENAME=trixie\nID=debian\n";
    const LMDE_6: &str =
        "VERSION_CODENAME=faye\nID=linuxmint\nID_LIKE=debian\nDEBIAN_CODENAME=bookworm";
    const UBUNTU_20: &str = "ID=ubuntu\nID_LIKE=debian\nVERSION_CODENAME=focal\n";
    const UBUNTU_24: &str = "ID_LIKE=debian\nID=ubuntu\nVERSION_CODENAME=noble\n";
    const UBUNTU_26: &str = "ID=ubuntu\nID_LIKE=debian\nVERSION_CODENAME=resolute\n";
    const MINT_22: &str =
        "ID=linuxmint\nID_LIKE=\"ubuntu debian\"\nVERSION_CODENAME=wilma\nUBUNTU_CODENAME=noble\n";
    const FEDORA_43: &str = "VERSION_ID=43\nID=fedora\nVERSION_CODENAME=\"\"\n";
    const ROCKY: &str = "ID=\"rocky\"\nID_LIKE=\"rhel centos fedora\"\nVERSION_ID=\"9.4\"\n";
    const ARCH: &str = "ID=arch\nBUILD_ID=rolling\n";
    const ENDEAVOUR: &str = "ID='endeavouros'\nID_LIKE='arch'\n";
    const ALPINE: &str = "ID=alpine\nVERSION_ID=3.22.0\n";

    #[test]
    fn a_packaged_qemu_is_offered_only_where_it_can_load_the_plugin() {
        let on_ubuntu = format!("sudo apt-get install {UBUNTU_BUILD_PACKAGES}\n{BUILD_QEMU}");
        let on_fedora = format!("sudo dnf install {FEDORA_BUILD_PACKAGES}\n{BUILD_QEMU}");
        for (host, expected) in [
            (DEBIAN_12, QEMU_FROM_BACKPORTS),
            (LMDE_6, QEMU_FROM_BACKPORTS),
            (DEBIAN_13, "sudo apt-get install qemu-system-x86"),
            (UBUNTU_20, QEMU_GENERIC_HINT),
            (UBUNTU_24, &on_ubuntu),
            (MINT_22, &on_ubuntu),
            (UBUNTU_26, "sudo apt-get install qemu-system-x86"),
            (FEDORA_43, &on_fedora),
            (ARCH, "sudo pacman -Syu qemu-system-x86"),
            (ENDEAVOUR, "sudo pacman -Syu qemu-system-x86"),
            (ROCKY, QEMU_GENERIC_HINT),
            (ALPINE, QEMU_GENERIC_HINT),
            ("", QEMU_GENERIC_HINT),
        ] {
            let hint = Distribution::parse(host).get_package_hint(QEMU_PACKAGE);
            assert_eq!(hint, expected, "{host}");
        }
    }

    #[test]
    fn package_names_are_translated_for_the_distribution() {
        const HEADERS: &str = "libpmem-dev libpmemobj-dev";
        for (host, packages, expected) in [
            (UBUNTU_24, "pmdk-tools", "sudo apt-get install pmdk-tools"),
            (FEDORA_43, "e2fsprogs", "sudo dnf install e2fsprogs"),
            (FEDORA_43, "pmdk-tools", "sudo dnf install pmempool"),
            (
                FEDORA_43,
                HEADERS,
                "sudo dnf install libpmem-devel libpmemobj-devel",
            ),
            (ARCH, "ndctl", "sudo pacman -Syu ndctl"),
            (ARCH, "pmdk-tools", PMDK_FROM_SOURCE),
            (ARCH, HEADERS, PMDK_FROM_SOURCE),
            (
                ALPINE,
                "fio",
                "use your package manager; on Debian it is fio",
            ),
        ] {
            let hint = Distribution::parse(host).get_package_hint(packages);
            assert_eq!(hint, expected, "{host}");
        }
    }

    #[test]
    fn fetching_a_kernel_is_advised_only_where_it_works() {
        for (host, advice, can_fetch) in [
            (DEBIAN_13, "--fetch-kernel", true),
            (MINT_22, "--fetch-kernel", true),
            (FEDORA_43, "dnf install kernel-core kernel-modules", false),
            (ARCH, "pacman -Syu linux", false),
            (ROCKY, "with --kernel", false),
        ] {
            let distribution = Distribution::parse(host);
            assert!(distribution.get_kernel_hint().ends_with(advice), "{host}");
            assert_eq!(distribution.can_fetch_kernel(), can_fetch, "{host}");
        }
    }
}
