import { expect } from 'chai';
import { Heartbeat } from '../../src/cluster/heartbeat.js';
import { Machine } from '../support/machine.js';

describe('a heartbeat in a pool', () => {
  const info = { id: 'a', run: '0'.repeat(32), address: null, disks: 0, closed: false };

  it('stops when the pool is unmounted just after it was checked', () => {
    const machine = new Machine(1, []).boot();
    let checks = 0;
    const checkPool = async () => {
      if (checks++ > 0) throw new Error('no pool');
    };
    return machine.run(async () => {
      const heartbeat = new Heartbeat(machine.env, '/pool', 'test', checkPool, () => info);
      await machine.sleep(10_000);
      expect(heartbeat).to.include({ isWorking: false, problem: 'no pool' });
    });
  });

  it('shows again after the pool was emptied and another host has made its directory anew', () => {
    const machine = new Machine(1, []).boot();
    const checkPool = async () => {};
    return machine.run(async () => {
      const heartbeat = new Heartbeat(machine.env, '/pool', 'test', checkPool, () => info);
      await machine.sleep(2000);
      await machine.env.files.remove('/pool/hosts/test/a');
      await machine.sleep(10_000);
      expect(machine.files(/hosts.test.a$/)).to.have.length(1);
      expect(heartbeat.stateOf('a')).to.equal('beating');
    });
  });
});
