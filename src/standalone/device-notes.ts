/**
 * Block devices may swap names at a boot. So a staging note applies to the device that it was made for, whatever its name
 * is now.
 */
import { Catalog } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import { areDifferent, areSameDevice, identifyDeviceAt } from '../datastore/image-identity.js';
import type { Environment } from '../io/environment.js';
import { orDamaged } from '../util/document.js';
import { ForebayError } from '../util/errors.js';
import { shellWords } from '../util/shell.js';
import { readStagingNotes, type StagingNote } from './staging-note.js';
import type { StandaloneDisk } from './standalone-disk.js';

/**
 * Refuses a device that has another disk's writes staged. `--image-moved` does not override this, since such a device is
 * no copy of this disk.
 */
export async function refuseAnotherDisksDevice(env: Environment, disk: StandaloneDisk): Promise<void> {
  const { kind, exists, name } = disk.source;
  if (kind !== 'device' || !exists) return;
  const identity = await identifyDeviceAt(name);
  for (const note of await readStagingNotes(env)) {
    if (note.image === name || !areSameDevice(await readIdentity(env, disk, note), identity)) continue;
    const there = shellWords(name, '--staging', note.catalog, '--image-moved');
    throw new ForebayError(
      `${name} is the device that was named ${note.image}, and has staged writes in ${note.catalog}. Nothing was ` +
        `changed.\nRun the command again with these arguments: ${there}\nThe names in /dev/disk/by-id do not change.`,
    );
  }
}

/** Leaves out the notes about another device that had this one's name. */
export async function withoutOtherDevices(
  env: Environment,
  disk: StandaloneDisk,
  notes: StagingNote[],
): Promise<StagingNote[]> {
  const { kind, exists, name } = disk.source;
  if (kind !== 'device' || !exists) return notes;
  const identity = await identifyDeviceAt(name);
  const noted = await Promise.all(notes.map((note) => readIdentity(env, disk, note)));
  return notes.filter((_, at) => !areDifferent(noted[at]!, identity));
}

/** The identity of the device that a note's catalog has writes staged for. It is empty if that is not known. */
async function readIdentity(env: Environment, disk: StandaloneDisk, note: StagingNote): Promise<string> {
  if (note.file || note.discarded || note.catalog === disk.catalog.path) return '';
  const record = (await new Catalog(env, note.catalog).read(disk.key).catch(orDamaged))?.record;
  return (record?.logId === note.logId && mayHaveStagedWrites(record) && record.imageIdentities?.[record.image]) || '';
}
