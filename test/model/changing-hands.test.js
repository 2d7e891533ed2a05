import { expect } from 'chai';
import { Scene } from '../soak/scene.js';
import { COMMANDS, OTHER_COMMANDS } from '../support/changing-commands.js';
import { HANDOVERS, sweepAroundHandover } from '../support/changing-hands.js';

const MOMENTS = 6;

// A sample. test/long/changing-hands.test.js tries every command, at more moments.
const SAMPLE = {
  'follows its writes': [
    'disk remove',
    'disk remove --delete-image',
    'disk resize',
    'disk move --host, to its owner',
    'snapshot create, for a group',
    'mirror delete',
  ],
  'is balanced': ['host evacuate'],
  'is reopened': ['disk move --host, for a whole guest'],
};

for (const [what, names] of Object.entries(SAMPLE)) {
  describe(`a command succeeds, whenever its disk ${what}`, () => {
    for (const name of names)
      it(name, () => sweepAroundHandover(OTHER_COMMANDS[name] ?? COMMANDS[name], HANDOVERS[what], MOMENTS));
  });
}

describe('host evacuate', () => {
  it('gives no disk to a host that was evacuated a moment ago', () =>
    Scene.play({}, async (scene) => {
      const { owner } = scene;
      const [first, last] = scene.site.hosts.filter((it) => it !== owner);
      await scene.ask({ command: 'evacuate', host: first.id });
      expect(await scene.ask({ command: 'evacuate', host: owner.id })).to.deep.equal([{ disk: 'vm1', host: last.id }]);
    }));
});
