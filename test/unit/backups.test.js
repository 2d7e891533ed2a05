import { expect } from 'chai';
import { listBackups } from '../../src/catalog/backup-files.js';
import { Backups } from '../../src/catalog/backups.js';
import { newRecord } from '../../src/staging/open.js';
import { quietEnvironment } from '../support/nbd.js';
import { eachInSandbox } from '../support/processes.js';

const SETTINGS = {
  ...{ datastore: 'slow', pools: ['ssd'], copies: 1, order: null, priority: 'normal', mode: 'write-back', allow: [] },
  ...{ writer: { host: null, term: 0 }, placed: false, unfenced: [], removed: false },
};

describe('the record of a removed disk', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** Returns the newest version that is backed up in each place. */
  async function remove(names, shared) {
    const { files } = quietEnvironment;
    const places = names.map((name) => ({
      ...{ files, path: box.path(name), label: 'test@vm' },
      ...{ isBesideImage: name === 'image', isThere: async () => true },
    }));
    const backups = new Backups(quietEnvironment, () => places);
    const record = {
      ...newRecord(quietEnvironment, 'test'),
      level: 2,
      shared: SETTINGS,
      sizeBytes: 4096,
      image: 'vm.raw',
    };
    await backups.save({ name: 'vm', version: 1, record }, undefined);
    await backups.save(
      { name: 'vm', version: 2, record: { ...record, shared: { ...SETTINGS, removed: true, ...shared } } },
      record,
    );
    await backups.catchUp();
    return Promise.all(places.map(async (place) => (await listBackups(place))[0]?.version));
  }

  it('stays in a shared pool, and leaves nothing beside the image', async () => {
    expect(await remove(['pool', 'image'], { returned: 'as split' })).to.deep.equal([2, undefined]);
  });

  it('stays beside an image that is a mirror again, if no pool can keep it', async () => {
    expect(await remove(['image'], { returned: 'as split' })).to.deep.equal([2]);
  });

  it('leaves nothing beside an image that the cluster has given up', async () => {
    expect(await remove(['image'], {})).to.deep.equal([undefined]);
  });
});
