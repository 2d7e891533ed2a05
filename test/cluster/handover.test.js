import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import { Cluster } from '../support/cluster.js';
import { Load } from '../support/load.js';
import { pack, requestBytes } from '../support/nbd.js';
import { eachInSandbox, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe('a disk among several agents', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('follows its writes but not its reads, copies no data, and is current when it comes back', async () => {
    const cluster = await Cluster.of(box, ['a', 'b'], { destage: { window: '7d' } });
    await cluster.create('a', 'vm');
    const onA = await cluster.connect('a', 'vm');
    await onA.write(0, Buffer.from('first'));
    const onB = await cluster.connect('b', 'vm');
    expect(String(await onB.read(0, 5))).to.equal('first');
    await onA.write(0, Buffer.from('again'));
    expect(await cluster.disk('b', 'vm')).to.include({ owner: 'a', writer: 'a', epoch: 1 });

    await onB.write(0, Buffer.from('moved'));
    await waitFor("the last writer's connection to be closed", () => onA.socket.destroyed);
    expect(await cluster.untilOwned('vm', 'b')).to.include({ dirtyBytes: 15 });
    await onB.write(5, Buffer.from('!'));
    const back = await cluster.connect('a', 'vm');
    await back.write(6, Buffer.from('?'));
    await cluster.untilOwned('vm', 'a');
    expect(String(await back.read(0, 7))).to.equal('moved!?');
    expect(readFileSync(box.path('slow/vm.raw'))[0]).to.equal(0);
  });

  it('is moved, evacuated and handed over at SIGTERM under load, and stays where it was placed', async () => {
    const cluster = await Cluster.of(box, ['a', 'b', 'c'], { destage: { window: '1s' } });
    const load = await Load.create(cluster, 'a', 'vm');
    await load.startOn('a');
    for (const host of ['b', 'c', 'a', 'b']) {
      expect(await cluster.json('c', 'disk', 'move', 'vm', '--host', host)).to.include({ owner: host, placed: true });
      await load.progress();
    }
    const { epoch } = await cluster.record('vm');
    for (let i = 0; i < 6; i++) await load.progress();
    expect((await cluster.record('vm')).epoch).to.equal(epoch);

    expect(await cluster.json('a', 'host', 'evacuate', 'a')).to.deep.equal({ moved: [] });
    expect(await cluster.json('a', 'host', 'evacuate', 'b')).to.deep.equal({ moved: [{ disk: 'vm', host: 'c' }] });
    await cluster.must('a', 'disk', 'move', 'vm', '--host', 'b');
    await cluster.must('a', 'disk', 'move', 'vm', '--host', 'c');
    await cluster.until('c', 'b to be known to take disks again', ({ hosts }) =>
      hosts.some(({ id, evacuated }) => id === 'b' && !evacuated),
    );
    expect((await cluster.agents.c.stop()).status).to.equal(0);
    await cluster.untilOwned('vm', 'b');
    await load.progress();
    await load.stop();
    expect(load.model.failures).to.deep.equal([]);
    expect(cluster.agents.b.stderr).not.to.match(/a host has failed/);

    await load.startOn('b');
    await load.stop();
    await load.startOn('a');
    await cluster.untilOwned('vm', 'a');
    await load.finish('b');
  });

  it('takes no old write from a forwarder that was paused, be it its first or a later one', async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    await cluster.create('a', 'vm');
    await cluster.must('a', 'disk', 'move', 'vm', '--host', 'a');
    for (const ending of ['none', 'close', 'goodbye', 'flood']) {
      const old = await cluster.connect('b', 'vm');
      if (ending === 'none') await old.write(0, Buffer.from('one'));
      cluster.signal('b', 'SIGSTOP');
      const late = failureOf(old.write(0, Buffer.from('old')));
      const flood = Array(300).fill(pack(requestBytes({ command: 1, length: 3 }), 'old'));
      const rest = { goodbye: requestBytes({ command: 2 }), flood: pack(...flood) }[ending] ?? '';
      await new Promise((resolve) => old.socket.write(rest, resolve));
      if (ending !== 'none') old.close();
      const guest = await cluster.connect('a', 'vm');
      await guest.write(0, Buffer.from('new'));
      cluster.signal('b', 'SIGCONT');
      expect((await late).message).to.match(/lost the connection/);
      await cluster.untilOwned('vm', 'a');
      await cluster.until('b', 'b to let go', ({ disks }) => disks[0].connections === 1);
      expect(String(await guest.read(0, 3))).to.equal('new');
      guest.close();
    }
    const leaving = await cluster.connect('b', 'vm');
    const last = leaving.write(0, Buffer.from('bye'));
    leaving.socket.write(requestBytes({ command: 2 }));
    await last;
  });

  it('wins the writer term back from an agent that won it and never reached the owner', async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write 0 4k');
    const old = await cluster.connect('b', 'vm');
    await box.must('mv', 'a.sock', 'hidden.sock');
    const late = failureOf(old.write(0, Buffer.from('old')));
    await waitFor("b's term", async () => (await cluster.record('vm')).shared.writer.host === 'b');
    const guest = await cluster.connect('hidden', 'vm');
    await guest.write(0, Buffer.from('new'));
    await box.must('mv', 'hidden.sock', 'a.sock');
    await late;
    expect(String(await guest.read(0, 3))).to.equal('new');
  });

  it('is handed over on a block device', async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    await box.must('truncate', '-s', '1M', 'backing');
    await cluster.must('a', 'disk', 'add', 'vm', '--image', await box.loopDevice('backing'));
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 4k');
    await cluster.must('a', 'disk', 'move', 'vm', '--host', 'b');
    await cluster.must('a', 'drain');
    expect(readFileSync(box.path('backing'))[0]).to.equal(1);
  });

  it("keeps a forwarded guest's connection when the owner is killed", async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    const load = await Load.create(cluster, 'a', 'vm');
    await cluster.must('a', 'disk', 'move', 'vm', '--host', 'a');
    await load.startOn('b');
    await cluster.agents.a.kill();
    await load.progress();
    await load.finish('b');
    expect(load.model.failures).to.deep.equal([]);
  });
});
