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
    'mirror create',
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
