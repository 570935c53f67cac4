"""The two stateful classes. They hold a state and hand each job to the layers below."""
