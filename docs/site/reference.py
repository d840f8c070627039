"""Extensions to griffe, which reads the source for the API reference."""

import griffe


class ClassAliases(griffe.Extension):
    """After `parallel_env = ChoicesEnv`, show that class under the public name."""

    def on_module_members(self, *, mod, **_):
        for name, member in list(mod.members.items()):
            if not member.is_alias and member.is_attribute and isinstance(member.value, griffe.ExprName):
                target = mod.members.get(member.value.name)
                if target is not None and not target.is_alias and target.is_class:
                    mod.set_member(name, griffe.Alias(name, target))


class NamedTupleFields(griffe.Extension):
    """List a NamedTuple's fields, each with the comment beside it, unless the docstring lists them itself."""

    def on_class_members(self, *, cls, **_):
        if "NamedTuple" not in map(str, cls.bases) or not cls.docstring or "Attributes:" in cls.docstring.value:
            return
        cls.docstring.value += "\n\nAttributes:"
        for name, field in cls.members.items():
            if field.is_attribute:
                comment = field.lines[-1].partition("  # ")[2]
                default = "" if field.value is None else f"(default: `{field.value}`)"
                cls.docstring.value += f"\n    {name}: {comment} {default}"
