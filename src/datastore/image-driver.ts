import type { Environment } from '../io/environment.js';
import { createImage, findImage, growImage } from './drivers.js';
import { FileDevice, type Image, type Sharing } from './file-device.js';
import type { hasHardLinks, isSameImage } from './image-aliases.js';
import { allocateImage, shrinkImage, type copyAccess } from './image-attributes.js';

/**
 * Opens, makes and removes the images in datastores. One driver, in `agent/platform/platform.ts`, serves every kind of
 * image. The fault simulation has its own.
 */
export interface ImageDriver {
  /** @param name a path or an NBD URI */
  openImage(name: string, sharing: Sharing): Promise<Image>;
  /** A driver whose datastores have no mount points leaves this out. */
  findImage?: typeof findImage;
  /** Makes a sparse file, and returns the name by which the catalog is to know it. */
  createImage(path: string, sizeBytes: number): Promise<string>;
  growImage(path: string, sizeBytes: number): Promise<void>;
  /** A driver leaves these out if its images have no links, owners or reserved space, and never shrink. */
  isSameImage?: typeof isSameImage;
  hasHardLinks?: typeof hasHardLinks;
  copyAccess?: typeof copyAccess;
  allocateImage?: typeof allocateImage;
  shrinkImage?: typeof shrinkImage;
  /** A driver whose files may have any size leaves this out. */
  holdsFile?(directory: string, sizeBytes: number): Promise<boolean>;
  removeImage(path: string): Promise<void>;
  /** The space that an image takes, if it is a file directly in that directory. */
  measureImage(name: string, directory: string): Promise<number | undefined>;
}

/** The part of a driver that plain files need, such as journals. */
export type FileDriver = Pick<
  ImageDriver,
  'openImage' | 'createImage' | 'growImage' | 'allocateImage' | 'shrinkImage' | 'removeImage'
>;

export function fileDriver(env: Environment): FileDriver {
  return {
    openImage: (path, sharing) => FileDevice.open(path, sharing),
    async createImage(path, sizeBytes) {
      await createImage(env, path, sizeBytes);
      return (await findImage(path)).name;
    },
    growImage,
    allocateImage,
    shrinkImage,
    removeImage: (path) => env.files.remove(path),
  };
}
