"""A griffe extension. After `parallel_env = ChoicesEnv`, the reference shows that class under the public name."""

import griffe


class ClassAliases(griffe.Extension):
    def on_module_members(self, *, mod, **_):
        for name, member in list(mod.members.items()):
            if not member.is_alias and member.is_attribute and isinstance(member.value, griffe.ExprName):
                target = mod.members.get(member.value.name)
                if target is not None and not target.is_alias and target.is_class:
                    mod.set_member(name, griffe.Alias(name, target))
