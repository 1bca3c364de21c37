//! The storage behind a device's controller.

use pcmdimm_media::{MemoryStorage, NullStorage, Space, Storage};

use crate::image::Image;

#[derive(Debug)]
pub(crate) enum BackingStorage {
    /// Discards all data.
    Null(NullStorage),
    Memory(MemoryStorage),
    Image(Box<Image>),
}

impl BackingStorage {
    #[inline]
    pub(crate) fn as_image_mut(&mut self) -> Option<&mut Image> {
        match self {
            Self::Image(image) => Some(image),
            _ => None,
        }
    }

    #[inline]
    fn as_storage_mut(&mut self) -> &mut dyn Storage {
        match self {
            Self::Null(storage) => storage,
            Self::Memory(storage) => storage,
            Self::Image(image) => &mut **image,
        }
    }
}

impl Storage for BackingStorage {
    #[inline]
    fn read(&mut self, space: Space, offset: u64, buffer: &mut [u8]) {
        self.as_storage_mut().read(space, offset, buffer);
    }

    #[inline]
    fn write(&mut self, space: Space, offset: u64, data: &[u8]) {
        self.as_storage_mut().write(space, offset, data);
    }

    fn zero_range(&mut self, space: Space, offset: u64, len: u64) {
        self.as_storage_mut().zero_range(space, offset, len);
    }

    fn list_pages(&mut self, space: Space) -> Vec<u64> {
        self.as_storage_mut().list_pages(space)
    }

    #[inline]
    fn prefetch(&mut self, space: Space, offset: u64, len: usize) {
        self.as_storage_mut().prefetch(space, offset, len);
    }

    #[inline]
    fn can_alias(&self) -> bool {
        matches!(self, Self::Image(image) if image.can_alias())
    }

    #[inline]
    fn try_alias_page(&mut self, source: (Space, u64), target: (Space, u64)) -> bool {
        self.as_storage_mut().try_alias_page(source, target)
    }

    #[inline]
    fn retains_data(&self) -> bool {
        !matches!(self, Self::Null(_))
    }
}
