/** Makes sure that a disk is served from, and destaged to, the image that it had before. */
import { mayHaveStagedWrites, type DiskRecord } from '../catalog/record.js';
import type { Image } from '../datastore/file-device.js';
import { areDifferent } from '../datastore/image-identity.js';
import { ForebayError } from '../util/errors.js';
import type { DiskLocation } from './location.js';

/** The fields that an owner stores about its image when it begins an epoch, for `checkImage` to compare later. */
export function describeImage(image: Image): Pick<DiskRecord, 'sizeBytes' | 'imageIdentities'> {
  return { sizeBytes: image.sizeBytes, imageIdentities: image.identities };
}

/** Refuses an image that is not the one that the disk's staged writes were made for. */
export function checkImage(location: DiskLocation, record: DiskRecord, image: Image): void {
  // A resize grows the image before it changes the record, so a cluster's image may be larger than its record says.
  if (image.sizeBytes === record.sizeBytes || (record.shared && image.sizeBytes > record.sizeBytes))
    return checkIdentity(location, record, image);
  throw new ForebayError(
    `disk ${location.name} has staged writes for an image of ${record.sizeBytes} bytes, but its image now has ` +
      `${image.sizeBytes}. Nothing was changed.\nPut the image back as it was and start again. Or give those writes ` +
      `up with: forebay recover --discard-staged ${location.commandArguments}`,
  );
}

/** The name of a part of the image that now leads to another file or device than the record says. */
export function findReplaced({ imageIdentities = {} }: DiskRecord, { identities = {} }: Image): string | undefined {
  return Object.keys(identities).find((name) => areDifferent(imageIdentities[name] ?? '', identities[name]!));
}

/** Refuses an image of which some part was replaced by another file or device. */
export function checkIdentity(location: DiskLocation, record: DiskRecord, image: Image): void {
  const name = location.imageMoved ? undefined : findReplaced(record, image);
  if (name === undefined) return;
  const kind = image.tryLockRound ? 'file' : 'device';
  const isStaged = mayHaveStagedWrites(record);
  const problem = isStaged
    ? `has staged writes, but ${name} is another ${kind} than the one that they were made for`
    : `was last served from another ${kind} than ${name} is now`;
  const accept = record.shared
    ? `stop the agents and run: forebay recover --image-moved ${location.commandArguments}`
    : 'add --image-moved.';
  throw new ForebayError(
    `disk ${location.name} ${problem}. Nothing was changed.\n` +
      `Put the right ${kind} back under that name. If this is an exact copy of its last state, ${accept}` +
      (isStaged ? `\nOr give those writes up with: forebay recover --discard-staged ${location.commandArguments}` : ''),
  );
}
