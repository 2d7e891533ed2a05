import type { findImage } from './drivers.js';
import type { Image, Sharing } from './file-device.js';
import type { hasHardLinks, isSameImage } from './image-aliases.js';
import type { allocateImage, copyAccess, shrinkImage } from './image-attributes.js';

/** Opens, makes and removes the images in datastores. The fault simulation has a driver of its own. */
export interface ImageDriver {
  /** @param name a path or an NBD URI */
  openImage(name: string, sharing: Sharing): Promise<Image>;
  /** Left out where datastores have no mount points. */
  findImage?: typeof findImage;
  /** Makes a sparse file, and gives the name by which the catalog knows it. */
  createImage(path: string, sizeBytes: number): Promise<string>;
  growImage(path: string, sizeBytes: number): Promise<void>;
  /** These are left out where images have no links, owners or reserved space, and never change their size. */
  isSameImage?: typeof isSameImage;
  hasHardLinks?: typeof hasHardLinks;
  copyAccess?: typeof copyAccess;
  allocateImage?: typeof allocateImage;
  shrinkImage?: typeof shrinkImage;
  /** Left out where files may have any size. */
  holdsFile?(directory: string, sizeBytes: number): Promise<boolean>;
  removeImage(path: string): Promise<void>;
  /** The space that an image takes, if it is a file directly in that directory. */
  measureImage(name: string, directory: string): Promise<number | undefined>;
}
