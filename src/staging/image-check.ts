/** Makes sure that a disk is served from, and destaged to, the image that it had before. */
import { mayHaveStagedWrites } from '../catalog/record.js';
import type { DiskRecord } from '../catalog/record.js';
import { ForebayError } from '../util/errors.js';
import type { Image } from '../datastore/file-device.js';
import { areDifferent } from '../datastore/image-identity.js';
import type { DiskLocation } from './claim.js';

/** With `imageMoved`, the operator has said that the image is the right one, whatever its identity. */
type Place = DiskLocation & { readonly imageMoved?: boolean };

/** The fields that an owner stores about its image when it begins an epoch, for `checkImage` to compare later. */
export function describeImage(image: Image): Pick<DiskRecord, 'sizeBytes' | 'imageIdentities'> {
  return { sizeBytes: image.sizeBytes, imageIdentities: image.identities };
}

/** For a disk that has staged writes. */
export function checkImage(place: Place, record: DiskRecord, image: Image): void {
  // A cluster's disk grows by its image growing first.
  if (image.sizeBytes === record.sizeBytes || (record.shared && image.sizeBytes > record.sizeBytes))
    return checkIdentity(place, record, image);
  throw new ForebayError(
    `disk ${place.name} has staged writes for an image of ${record.sizeBytes} bytes, but its image now has ` +
      `${image.sizeBytes}. Nothing was changed.\nPut the image back as it was and start again. Or give those writes ` +
      `up with: forebay recover --discard-staged ${place.commandArguments}`,
  );
}

/** The name of a part of the image that now leads to another file or device than the record says. */
export function findReplaced({ imageIdentities = {} }: DiskRecord, { identities = {} }: Image): string | undefined {
  return Object.keys(identities).find((name) => areDifferent(imageIdentities[name] ?? '', identities[name]!));
}

export function checkIdentity(place: Place, record: DiskRecord, image: Image): void {
  const name = place.imageMoved ? undefined : findReplaced(record, image);
  if (name === undefined) return;
  const kind = image.tryLockRound ? 'file' : 'device';
  const isStaged = mayHaveStagedWrites(record);
  const problem = isStaged
    ? `has staged writes, but ${name} is another ${kind} than the one that they were made for`
    : `was last served from another ${kind} than ${name} is now`;
  const accept = record.shared
    ? `stop the agents and run: forebay recover --image-moved ${place.commandArguments}`
    : 'add --image-moved.';
  throw new ForebayError(
    `disk ${place.name} ${problem}. Nothing was changed.\n` +
      `Put the right ${kind} back under that name. If this is an exact copy of its last state, ${accept}` +
      (isStaged ? `\nOr give those writes up with: forebay recover --discard-staged ${place.commandArguments}` : ''),
  );
}
