/** Makes sure that staged writes go to the image that they were made for. */
import type { DiskRecord } from '../catalog/record.js';
import type { BlockDevice } from '../io/block-device.js';
import { ForebayError } from '../io/errors.js';
import type { DiskPlace } from './claim.js';

/** The fields that an owner stores about its image when it begins an epoch, for `checkImage` to compare later. */
export function describeImage(image: BlockDevice): Pick<DiskRecord, 'sizeBytes' | 'imageIdentities'> {
  return { sizeBytes: image.sizeBytes };
}

/** For a disk that has staged writes. */
export function checkImage(place: DiskPlace, record: DiskRecord, image: BlockDevice): void {
  // A cluster's disk grows by its image growing first.
  if (image.sizeBytes === record.sizeBytes || (record.shared && image.sizeBytes > record.sizeBytes)) return;
  throw new ForebayError(
    `disk ${place.name} has staged writes for an image of ${record.sizeBytes} bytes, but its image now has ` +
      `${image.sizeBytes}. Nothing was changed.\nPut the image back as it was and start again. Or give those writes ` +
      `up with: forebay recover --discard-staged ${place.commandArguments}`,
  );
}
