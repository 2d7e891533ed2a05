import { expect } from 'chai';
import { Catalog } from '../../src/catalog/catalog.js';
import { Heartbeat } from '../../src/cluster/heartbeat.js';
import { newRecord } from '../../src/staging/open.js';
import { encodeDocument } from '../../src/util/document.js';
import { Machine } from '../support/machine.js';

function onMachine(check) {
  const machine = new Machine(1, []).boot();
  return machine.run(() => check(machine, machine.env));
}

describe('versions side by side', () => {
  it('take neither a stray field nor a retired one for a newer format', () =>
    onMachine(async (_, env) => {
      const catalog = new Catalog(env, '/catalog');
      const disk = newRecord(env, 'test');
      await catalog.update({ name: 'vm', version: 0 }, { ...disk, stray: true });
      expect((await catalog.read('vm')).record).to.deep.equal({ ...disk, level: 2 });

      const idle = { order: null, writer: { host: null, term: 0 }, placed: false, unfenced: [], removed: false };
      const content = { writer: disk.id, disk: { ...disk, shared: { datastore: 'slow', pool: 'ssd', ...idle } } };
      await env.files.writeText('/catalog/disks/vm/00000002.json', encodeDocument(content));
      expect((await catalog.read('vm')).record.shared.pools).to.deep.equal(['ssd']);
    }));

  it('count a host with a newer heartbeat as alive', () =>
    onMachine(async (machine, env) => {
      const info = { id: 'a', run: '0', address: '', disks: 0, closed: false, left: false };
      const heartbeat = new Heartbeat(
        env,
        '/pool',
        'test',
        () => Promise.resolve(),
        () => info,
      );
      await machine.sleep(1000);
      const file = await env.files.open('/pool/hosts/test/b', 'create');
      const block = Buffer.alloc(4096);
      for (let beat = 0; beat < 20; beat++) {
        block.fill(' ').write(JSON.stringify({ ...info, format: 3, beat, id: 'b', more: true }));
        await file.write(block, 0);
        await machine.sleep(500);
      }
      expect(heartbeat.stateOf('b')).to.equal('beating');
      expect(heartbeat.hosts().map(({ id }) => id)).to.have.members(['a', 'b']);
    }));
});
